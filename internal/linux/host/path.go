package host

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// SearchPath is PATH with the administrator's directories, which it may lack under su or cron.
func SearchPath() string {
	return os.Getenv("PATH") + ":/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
}

// FindProgram looks beside this program first, so that our own commands are of one version.
func FindProgram(name string) (string, error) {
	dirs := filepath.SplitList(SearchPath())
	if self, err := os.Executable(); err == nil {
		dirs = append([]string{filepath.Dir(self)}, dirs...)
	}
	for _, dir := range dirs {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil && filepath.IsAbs(dir) {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed", name)
}
