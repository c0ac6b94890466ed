// Package statefile reads and writes the small files in which the daemon keeps its state.
package statefile

import (
	"bytes"
	"encoding/json"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/atomicfile"
	"pfshaper/internal/units"
)

// Read returns a file's text, or the first most bytes of it.
func Read(path string, most int64) ([]byte, error) {
	// Without O_NONBLOCK, a pipe in the file's place would hang the daemon's start.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(units.DecodeText(file), most))
}

// ReadJSON decodes the first value of what Read returns.
func ReadJSON(path string, most int64, value any) error {
	text, err := Read(path, most)
	if err != nil {
		return err
	}
	return json.NewDecoder(bytes.NewReader(text)).Decode(value)
}

// WriteJSON replaces the file in one step.
func WriteJSON(path string, value any) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(text, '\n'))
}
