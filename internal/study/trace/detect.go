package trace

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"regexp"
)

const (
	toNPZ   = "; load it in Python, and " + arrayForm
	toCSV   = "; save each trace as CSV, with the columns time, size and direction"
	pickled = "a pickle, which is never loaded as it can run code. If you trust it, load it in Python, and " + arrayForm
)

// signatures tell a file by its first bytes. One that cannot be read has no format, but a way out. One that has both is
// a zip archive, which is read if it holds arrays.
var signatures = []struct {
	start           *regexp.Regexp
	format, refusal string
}{
	{magic(`\n\r\r\n`), "pcapng", ""},
	{magic(`\xa1\xb2(\xc3\xd4|\x3c\x4d)|(\xd4\xc3|\x4d\x3c)\xb2\xa1`), "pcap", ""},
	{magic(`\x93NUMPY`), "npy", ""},
	{magic(`PK\x03\x04.*/data\.pkl`), "npz", "from PyTorch, so it is " + pickled},
	{magic(`PK\x03\x04`), "npz", "a zip archive or a spreadsheet; unpack it, or save it as CSV"},
	{magic(`\x28\xb5\x2f\xfd`), "", "compressed with zstd; pipe it through zstdcat"},
	{magic(`\xfd7zX`), "", "compressed with xz; pipe it through xzcat"},
	{magic(`\x04\x22\x4d\x18`), "", "compressed with lz4; pipe it through lz4cat"},
	{magic(`BZh`), "", "compressed with bzip2; pipe it through bzcat"},
	{magic(`7z\xbc\xaf|Rar!\x1a`), "", "a 7z or RAR archive; unpack it"},
	{magic(`.{257}ustar(  )?\x00`), "", "a tar archive; unpack it with tar xf, and give the folder"},
	{magic(`version https://git-lfs`), "", "a pointer of Git LFS; run git lfs pull"},
	{magic(`\x89HDF`), "", "an HDF5 file" + toNPZ},
	{magic(`MATLAB [57]`), "", "a MATLAB file" + toNPZ},
	{magic(`PAR1`), "", "a Parquet file" + toCSV},
	{magic(`ARROW1|FEA1`), "", "an Arrow or Feather file" + toCSV},
	{magic(`SQLite format 3`), "", "an SQLite database" + toCSV},
	{magic(`\xd0\xcf\x11\xe0`), "", "an Excel spreadsheet" + toCSV},
	{magic(`\x80[\x02-\x05]|\([dl]p[01]|\(\([dl]p|[}\]]q|\(?cnumpy|ccopy_reg`), "", pickled},
	{magic(`(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*([\[{"]|-?[\d.eE-]+\s*,))`), "", "JSON" + toCSV},
	{magic(`(.*\n)?\s*[\d:.]+ (\S+ +(In|Out) +)?IP6? \S+ > \S+: `), "",
		"tcpdump's printed text, whose lengths leave out the headers; save the capture itself, with tcpdump -w"},
	{magic(`\xff\xfe|\xfe\xff`), "text", ""},
	{magic(`[^\n]*\x00`), "", "binary data of an unknown format, or UTF-16 without its mark"},
}

func magic(pattern string) *regexp.Regexp { return regexp.MustCompile(`(?s)^(?:` + pattern + `)`) }

// detect returns what is in a file, through two layers of gzip at most, with its entry in signatures.
func detect(in io.Reader) (content *bufio.Reader, format, refusal string, err error) {
	for depth := 0; ; depth++ {
		content = bufio.NewReaderSize(&stickyReader{in: in}, 1<<16)
		start, err := content.Peek(512)
		switch {
		case len(start) == 0 && err == io.EOF:
			return nil, "", "", fmt.Errorf("%w: it is empty", errNotTrace)
		case len(start) == 0:
			return nil, "", "", err
		case depth == 2 || string(start[:min(len(start), 2)]) != "\x1f\x8b":
			format, refusal = signatureOf(start)
			return content, format, refusal, nil
		}
		in, err = gzip.NewReader(content)
		if err != nil {
			return nil, "", "", err
		}
	}
}

func signatureOf(start []byte) (format, refusal string) {
	characters := make([]rune, len(start)) // regexp reads UTF-8, so each byte becomes the character of its number.
	for i, b := range start {
		characters[i] = rune(b)
	}
	text := string(characters)
	for _, s := range signatures {
		if s.start.MatchString(text) {
			return s.format, s.refusal
		}
	}
	return "text", ""
}

// start gives r its format and its source of packets.
func (r *Reader) start(in io.Reader, o Options) error {
	content, format, refusal, err := detect(in)
	if err != nil {
		return err
	}
	r.Format = format
	switch format {
	case "pcap", "pcapng":
		return r.startCapture(content)
	case "text":
		return r.startText(content, o)
	case "npy", "npz":
		arrays, err := openArrays(format, in, content)
		if err != nil {
			return err
		}
		if arrays != nil {
			return r.startArrays(arrays, o)
		}
	}
	return fmt.Errorf("%w: it is %s", errNotTrace, refusal)
}
