package userfile

import "testing"

func TestSecretsAsEditorsSaveThem(t *testing.T) {
	for _, file := range []string{"é ", "é \n", "\ufeffé \r\n", "\xff\xfe\xe9\x00 \x00\r\x00\n\x00", "\xfe\xff\x00\xe9\x00 "} {
		if secret, err := Secret([]byte(file)); err != nil || string(secret) != "é " {
			t.Errorf("%q gave %q, %v", file, secret, err)
		}
	}
	if secret, err := Secret([]byte("\r\n")); err == nil {
		t.Errorf("an empty line gave the secret %q", secret)
	}
}
