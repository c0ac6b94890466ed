// Package figures redraws figures 2 to 7 of Feghhi, Leith and Karzand, "Proportional Fair Rate Allocation for Private
// Shared Networks", each with its numbers. The same input always gives the same files.
package figures

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"pfshaper/internal/study/plot"
)

// A File names one figure's picture and numbers.
type File struct {
	Figure  int    `json:"figure"`
	Title   string `json:"title"`
	Picture string `json:"picture"`
	CSV     string `json:"csv"`
}

// A figure is a picture, and a table of what it shows.
type figure struct {
	plot.Figure
	plot.Table
}

// Write draws every figure into dir, which it creates, in the format "svg" or "png".
func Write(ctx context.Context, dir, format string, pages Pages) ([]File, error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, fmt.Errorf("create the folder for the figures: %w", err)
	}
	var files []File
	for i, build := range []func(context.Context) (figure, error){
		waits, pages.distances, pages.costAtHalf, pages.costAtHundredth, twoPrivateFlows, onePrivateFlow,
	} {
		number := i + 2
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		f, err := build(ctx)
		if err != nil {
			return nil, fmt.Errorf("compute figure %d: %w", number, err)
		}
		stem := filepath.Join(dir, fmt.Sprint("figure", number))
		file := File{Figure: number, Title: f.Title, Picture: stem + "." + format, CSV: stem + ".csv"}
		f.Title = fmt.Sprintf("Figure %d. %s", number, f.Title)
		if err := f.Figure.Save(file.Picture); err != nil {
			return nil, fmt.Errorf("write figure %d: %w", number, err)
		}
		if err := f.Table.Save(file.CSV); err != nil {
			return nil, fmt.Errorf("write the numbers of figure %d: %w", number, err)
		}
		files = append(files, file)
	}
	return files, nil
}

// column returns a column of numbers by its name. Pictures take their data from the table, so the two cannot differ.
func (f figure) column(name string) []float64 {
	var values []float64
	for i, header := range f.Header {
		if header != name {
			continue
		}
		for _, row := range f.Rows {
			values = append(values, row[i].(float64))
		}
	}
	return values
}
