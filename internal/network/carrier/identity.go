package carrier

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"time"
)

// NewIdentity returns a server's secret, as one line of text.
func NewIdentity() string {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	return base64.StdEncoding.EncodeToString(seed)
}

// Pin returns what a client knows the server by: the SHA-256 of its public key. It is empty if identity is not one.
func Pin(identity string) string {
	key, err := keyOf(identity)
	if err != nil {
		return ""
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return ""
	}
	return pinOf(public)
}

// isPin reports whether text is spelt as Pin spells it.
func isPin(text string) bool {
	sum, err := base64.StdEncoding.DecodeString(text)
	return err == nil && len(sum) == sha256.Size && base64.StdEncoding.EncodeToString(sum) == text
}

func pinOf(publicKeyInfo []byte) string {
	sum := sha256.Sum256(publicKeyInfo)
	return base64.StdEncoding.EncodeToString(sum[:])
}

func keyOf(identity string) (ed25519.PrivateKey, error) {
	seed, err := base64.StdEncoding.DecodeString(identity)
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, fmt.Errorf("the server's TLS identity is not %d bytes in base64", ed25519.SeedSize)
	}
	return ed25519.NewKeyFromSeed(seed), nil
}

func commonConfig() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, DynamicRecordSizingDisabled: true, SessionTicketsDisabled: true}
}

// serverConfig makes a certificate that names nobody and never expires, since a client looks only at its key.
func serverConfig(identity string) (*tls.Config, error) {
	key, err := keyOf(identity)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("make the server's certificate: %w", err)
	}
	config := commonConfig()
	config.Certificates = []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}}
	return config, nil
}

// ErrWrongServer says that something answered in TLS with another key than the pinned one.
var ErrWrongServer = errors.New("the certificate is not the one that the invitation names")

func clientConfig(pin string) *tls.Config {
	config := commonConfig()
	config.InsecureSkipVerify = true // the pin stands in for the authorities
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if pinOf(state.PeerCertificates[0].RawSubjectPublicKeyInfo) != pin {
			return ErrWrongServer
		}
		return nil
	}
	return config
}
