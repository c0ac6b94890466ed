// Package e2e runs the real commands in network namespaces, and judges them by captures at the far end.
package e2e

import (
	"testing"

	"pfshaper/internal/check/netlab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }
