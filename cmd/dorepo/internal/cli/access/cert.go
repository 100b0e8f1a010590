package access

import (
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/command"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/cli/terminal"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/userfile"
	"github.com/dorepo/dorepo/dop"
)

const (
	// clockSlack lets a new certificate work on a server whose clock is behind.
	clockSlack         = 5 * time.Minute
	maxCertificateDays = 36500
)

func newCertCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cert", Short: "Lend an identity's rights to another, with a certificate"}
	return command.WithSubcommands(cmd, newCertIssueCommand(), newCertAddCommand(), newCertListCommand())
}

func newCertIssueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "issue SUBJECT",
		Short: "Make a certificate that lends all your rights to SUBJECT",
		Long: `Make a certificate that lends all your rights to SUBJECT, who presents it with --cert.
With --data and no --identity, those are the administrator's rights.

It cannot be withdrawn, except by replacing the key that signed it. To share
only some rights, add a user that stands for a group, and issue as that user.`,
		Example: "  dorepo cert issue bob --identity local/staff --key staff/key.bin --days 90 -o bob.pem",
		Args:    cobra.ExactArgs(1),
	}
	days := cmd.Flags().Float64("days", 30, "how many days it is valid")
	output := cmd.Flags().StringP("output", "o", "", "`file` to write, in PEM (default: standard output)")
	settings.CommandLineOnly(cmd.Flags(), "days", "output")
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		if c.Credentials.Key == nil {
			return errors.New("a certificate is signed with a private key: give --identity and --key")
		}
		if valid := *days > 0 && *days <= maxCertificateDays; !valid {
			return fmt.Errorf("--days must be above 0, and at most %d", maxCertificateDays)
		}
		subject, err := identityID(c, args[0])
		if err != nil {
			return err
		}
		if isUnknown(cmd.Context(), c, subject) {
			warner(cmd)(fmt.Sprintf(`there is no identity %q, so the certificate serves whoever is later given that name; see "dorepo user ls"`, subject))
		}
		now := time.Now()
		delegation := dop.Delegation{
			Subject: subject, Issuer: c.Credentials.ID.Handle,
			NotBefore: now.Add(-clockSlack), NotAfter: now.Add(time.Duration(*days * float64(24*time.Hour))),
		}
		der, err := dop.IssueCertificate(delegation, c.Credentials.Key)
		if err != nil {
			return err
		}
		text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
		if *output == "" || *output == "-" {
			_, err = cmd.OutOrStdout().Write(text)
		} else {
			err = os.WriteFile(*output, text, 0o644)
		}
		if err == nil {
			cmd.PrintErrf("With this, %s has all the rights of %s until %s.\n",
				terminal.Printable(subject), terminal.Printable(delegation.Issuer), delegation.NotAfter.UTC().Format(time.RFC3339))
		}
		return err
	})
}

func newCertAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add FILE",
		Short: "Store a certificate in its subject's object",
		Long: `Store a certificate in its subject's object. CNRI's client fetches its own from
there, and a repository those that it presents when it forwards.`,
		Args: cobra.ExactArgs(1),
	}
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		certificate, err := userfile.Parse("the certificate", args[0], dop.ParseCertificate)
		if err != nil {
			return err
		}
		return c.Client.AddCredential(cmd.Context(), certificate.Subject, certificate.Raw)
	})
}

func newCertListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ls SUBJECT", Short: "List the issuer and the end of each valid certificate stored for SUBJECT", Args: cobra.ExactArgs(1)}
	asJSON := command.JSONFlag(cmd)
	return command.Client(cmd, func(cmd *cobra.Command, c *command.Connection, args []string) error {
		subject, err := identityID(c, args[0])
		if err != nil {
			return err
		}
		stored, err := c.Client.Credentials(cmd.Context(), subject)
		if err != nil {
			return err
		}
		for _, der := range stored {
			certificate, err := dop.ParseCertificate(der)
			if err != nil {
				return err
			}
			until := certificate.NotAfter.UTC().Format(time.RFC3339)
			row := map[string]string{"subject": certificate.Subject, "issuer": certificate.Issuer, "until": until}
			if err := terminal.PrintRow(cmd.OutOrStdout(), *asJSON, row, certificate.Issuer, until); err != nil {
				return err
			}
		}
		return nil
	})
}
