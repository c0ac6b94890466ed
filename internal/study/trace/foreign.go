package trace

import (
	"bytes"
	"regexp"
)

const (
	toNPZ   = "; load it in Python, and " + arrayForm
	toCSV   = "; save each trace as CSV, with the columns time, size and direction"
	pickled = "it is a pickle, which is never loaded as it can run code. If you trust it, load it in Python, " +
		"and " + arrayForm
)

// foreignFormats are files that cannot be read, by their first bytes, each with its way out.
var foreignFormats = map[string][]string{
	"it is compressed with zstd; pipe it through zstdcat": {"\x28\xb5\x2f\xfd"},
	"it is compressed with xz; pipe it through xzcat":     {"\xfd7zX"},
	"it is compressed with lz4; pipe it through lz4cat":   {"\x04\x22\x4d\x18"},
	"it is compressed with bzip2; pipe it through bzcat":  {"BZh"},
	"it is a 7z or RAR archive; unpack it":                {"7z\xbc\xaf", "Rar!\x1a"},
	"it is a pointer of Git LFS; run git lfs pull":        {"version https://git-lfs"},
	"it is an HDF5 file" + toNPZ:                          {"\x89HDF"},
	"it is a MATLAB file" + toNPZ:                         {"MATLAB 5", "MATLAB 7"},
	"it is a Parquet file" + toCSV:                        {"PAR1"},
	"it is an Arrow or Feather file" + toCSV:              {"ARROW1", "FEA1"},
	"it is an SQLite database" + toCSV:                    {"SQLite format 3"},
	"it is an Excel spreadsheet" + toCSV:                  {"\xd0\xcf\x11\xe0"},
	pickled: {"\x80\x02", "\x80\x03", "\x80\x04", "\x80\x05", "(dp0", "(dp1", "(lp0", "(lp1", "((dp", "((lp", "}q", "]q",
		"cnumpy", "(cnumpy", "ccopy_reg"},
}

var jsonStart = regexp.MustCompile(`^\x{feff}?\s*(?:\{\s*"|\[\s*(?:[\[{"]|-?[\d.eE-]+\s*,))`)

// foreignFormat says what a file that starts so is and what to do with it, or returns "" if it may be a trace.
// For a zip archive it holds only if there are no arrays in it.
func foreignFormat(start []byte) string {
	const tarMagicAt = 257
	for message, prefixes := range foreignFormats {
		for _, prefix := range prefixes {
			if bytes.HasPrefix(start, []byte(prefix)) {
				return message
			}
		}
	}
	magic := start[min(len(start), tarMagicAt):]
	switch {
	case bytes.HasPrefix(magic, []byte("ustar\x00")) || bytes.HasPrefix(magic, []byte("ustar  \x00")):
		return "it is a tar archive; unpack it with tar xf, and give the folder"
	case formatOf(start) == "npz" && bytes.Contains(start, []byte("/data.pkl")):
		return "it is from PyTorch, so " + pickled
	case formatOf(start) == "npz":
		return "it is a zip archive or a spreadsheet; unpack it, or save it as CSV"
	case jsonStart.Match(start):
		return "it is JSON" + toCSV
	}
	return ""
}
