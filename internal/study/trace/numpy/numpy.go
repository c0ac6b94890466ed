// Package numpy opens NumPy's .npy and .npz files, through npyio. It never unpickles, and checks an array's size before
// it reads the values. It knows nothing of what they mean.
package numpy

import (
	"archive/zip"
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"codeberg.org/sbinet/npyio/npy"
)

// MaxValues is the most that one array may hold.
const MaxValues = 50_000_000

const maxHeader = 1 << 16 // bytes

// plainType matches numbers, truth values and strings, with their size.
var plainType = regexp.MustCompile(`^'[<>|=]([biufSU])([1-9]\d{0,3})'$`)

// An Array is known by its header until Load reads its values.
type Array struct {
	Name  string // its key in an .npz file
	Shape []int

	body    *io.LimitedReader
	reader  *npy.Reader
	values  reflect.Value
	strides []int
}

// Open reads the header of an .npy file.
func Open(in io.Reader) (a *Array, err error) {
	defer catch(&err)
	buffered := bufio.NewReader(in)
	start, _ := buffered.Peek(12)
	if len(start) == 12 && start[6] > 1 && binary.LittleEndian.Uint32(start[8:]) > maxHeader {
		return nil, errors.New("its NumPy header is damaged; save the array again")
	}
	a = &Array{body: &io.LimitedReader{R: buffered, N: 2 * maxHeader}}
	a.reader, err = npy.NewReader(a.body)
	if err != nil {
		return nil, fmt.Errorf("its NumPy header cannot be read (%v); save the array again", err)
	}
	a.Shape = a.reader.Header.Descr.Shape
	return a, nil
}

// OpenZip reads the headers of an .npz file, whether it is compressed or not. Any other zip archive gives nil.
func OpenZip(in io.ReaderAt, size int64) ([]*Array, error) {
	const maxArrays = 1000
	archive, err := zip.NewReader(in, size)
	if err != nil {
		return nil, fmt.Errorf("it is a zip or .npz archive that is cut off or damaged (%v); copy it again", err)
	}
	var arrays []*Array
	for _, file := range archive.File {
		name, isArray := strings.CutSuffix(file.Name, ".npy")
		if !isArray || strings.Contains(name, "/") {
			continue
		}
		if len(arrays) == maxArrays {
			return nil, fmt.Errorf("it has over %d arrays; pad the traces with zeros, and stack them as X", maxArrays)
		}
		member, err := file.Open() // It holds nothing that needs closing.
		if err != nil {
			return nil, fmt.Errorf("array %.40q: %v", name, err)
		}
		a, err := Open(member)
		if err != nil {
			return nil, fmt.Errorf("array %.40q: %w", name, err)
		}
		a.Name = name
		arrays = append(arrays, a)
	}
	return arrays, nil
}

// catch turns the panics with which npyio meets some damaged files into errors.
func catch(err *error) {
	cause := recover()
	if cause != nil {
		*err = fmt.Errorf("it is a damaged NumPy array (%v); save it again", cause)
	}
}

// String gives the name and the shape.
func (a *Array) String() string {
	if a.Name == "" {
		return fmt.Sprintf("the array of shape %v", a.Shape)
	}
	return fmt.Sprintf("%.40q of shape %v", a.Name, a.Shape)
}

// Size is the number of values, or MaxValues+1 if there are more than MaxValues.
func (a *Array) Size() int {
	size := 1
	for _, length := range a.Shape {
		size = int(min(int64(size)*int64(min(max(length, 0), MaxValues+1)), MaxValues+1))
	}
	return size
}

// Load reads the values.
func (a *Array) Load() (err error) {
	defer catch(&err)
	dtype := a.reader.Header.Descr.Type
	match := plainType.FindStringSubmatch(dtype)
	switch {
	case strings.Contains(dtype, "'|O"):
		return fmt.Errorf("%s holds Python objects, so it is a pickle, which is never loaded as it can run code; "+
			"save labels with astype(str), and traces as numbers, padded with zeros to one length", a)
	case match == nil:
		return fmt.Errorf("%s has the dtype %.80q; save plain numbers, and each field of a record as an array of its own, "+
			"as in numpy.savez('trace.npz', time=t, size=s)", a, dtype)
	}
	itemSize, _ := strconv.ParseInt(match[2], 10, 64)
	if match[1] == "U" {
		itemSize *= 4
	}
	length := int64(a.Size()) * itemSize
	if a.Size() > MaxValues || length > 8*MaxValues {
		return fmt.Errorf("%s is over the limit of %d values or %d MB; save a part of it, such as X[::20, :5000] with y[::20]",
			a, MaxValues, 8*MaxValues/1_000_000)
	}
	a.body.N = length
	var array npy.Array
	err = a.reader.Read(&array)
	_, end := io.ReadFull(a.body.R, make([]byte, 1)) // At the end, zip and gzip check their sums.
	if err != nil || a.body.N != 0 || end != io.EOF {
		return fmt.Errorf("%s is cut off, damaged or followed by more data; copy or save it again", a)
	}
	a.values = reflect.ValueOf(array.Data())
	a.strides = array.Strides()
	for i := range a.strides {
		a.strides[i] /= int(itemSize)
	}
	return nil
}

// At returns a loaded value as text. A float has the fewest digits that tell it from its neighbours.
func (a *Array) At(index ...int) string {
	offset := 0
	for axis, i := range index {
		offset += i * a.strides[axis]
	}
	return fmt.Sprint(a.values.Index(offset).Interface())
}
