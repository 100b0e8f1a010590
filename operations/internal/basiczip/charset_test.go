package basiczip_test

import (
	"archive/zip"
	"errors"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/korean"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/traditionalchinese"

	"github.com/dorepo/dorepo/operations/internal/basiczip"
	"github.com/dorepo/dorepo/repo"
)

func zipNamed(t *testing.T, name string, in encoding.Encoding) []byte {
	encoded, err := in.NewEncoder().String(name)
	must(t, err)
	return stored(t, zip.FileHeader{Name: encoded})
}

func withCharset(t *testing.T, name string) (options basiczip.Options) {
	charset, err := basiczip.ParseCharset(name)
	must(t, err)
	options = limits
	options.Charset = charset
	return options
}

func TestWesternNamesNeedNoCharset(t *testing.T) {
	for name := range strings.SplitSeq(`Müller.txt,Größe,äöüß.txt,ÜBERSICHT,GRÖßE,Öl,café\menu,[café],été à Noël,élève,créée,N°1,25°C,m²,£5,µm,`+
		`España,¿Qué?,Århus,Jyväskylä,città è,Müller-Muñoz,résuméFinal,façade,à.txt`, ",") {
		if _, got, err := unpack(zipNamed(t, name, charmap.CodePage437)); err != nil || got[strings.ReplaceAll(name, `\`, "/")] != "x" {
			t.Errorf("%s gives %q, %v", name, got, err)
		}
	}
}

func TestOtherNamesNeedTheirCharset(t *testing.T) {
	for _, c := range []struct {
		charset string
		in      encoding.Encoding
		names   string
	}{
		{"Shift_JIS", japanese.ShiftJIS, "予定表.txt 表.txt テスト.txt ファイル 写真/1.jpg 資料 ソフト メモ.txt 日本語 あいうえお 新しいフォルダー/a 図1.png"},
		{"cp932", japanese.ShiftJIS, "ﾃｽﾄ 会議"},
		{"gbk", simplifiedchinese.GBK, "新建文件夹/a 测试.txt"},
		{"big5", traditionalchinese.Big5, "測試.txt 中文 許功蓋"},
		{"euc-kr", korean.EUCKR, "한글.hwp 사진"},
		{"cp866", charmap.CodePage866, "Привет.txt ОТЧЕТ.doc файл База Глава"},
		{"windows-1251", charmap.Windows1251, "Привет.txt"},
		{"cp852", charmap.CodePage852, "Łódź příloha.pdf zdjęcie"},
		{"cp850", charmap.CodePage850, "São København informação"},
		{"latin1", charmap.ISO8859_1, "Müller.txt café København España"},
	} {
		for name := range strings.FieldsSeq(c.names) {
			data := zipNamed(t, name, c.in)
			if _, got, err := unpack(data); !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), "parameter charset") {
				t.Errorf("%s without its charset gives %q, %v", name, got, err)
			}
			if _, got, err := unpackWith(data, withCharset(t, c.charset)); err != nil || got[name] != "x" {
				t.Errorf("%s in %s gives %q, %v", name, c.charset, got, err)
			}
		}
	}
}

func TestWrongCharsets(t *testing.T) {
	for _, name := range []string{"klingon", "utf-16", "iso-2022-kr", "ibm037"} {
		if _, err := basiczip.ParseCharset(name); !errors.Is(err, repo.ErrInvalid) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
	japanese := withCharset(t, "shift_jis")
	if _, _, err := unpackWith(zipNamed(t, "café.txt", charmap.CodePage437), japanese); err == nil || !strings.Contains(err.Error(), "not in the charset shift_jis") {
		t.Errorf("a Western name gives %v", err)
	}
	if _, got, err := unpackWith(made(t, "", named("日本")...), japanese); err != nil || got["日本"] == "" {
		t.Errorf("a name that is marked as UTF-8 gives %q, %v", got, err)
	}
}
