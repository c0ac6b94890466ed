package host

import (
	"os"
	"time"
)

// Zone returns the time zone as it is now. time.Local stays as it was when the program started, and laptops travel.
func Zone() *time.Location {
	if _, fixed := os.LookupEnv("TZ"); fixed {
		return time.Local
	}
	data, err := os.ReadFile("/etc/localtime")
	if err != nil {
		return time.Local
	}
	zone, err := time.LoadLocationFromTZData("Local", data)
	if err != nil {
		return time.Local
	}
	return zone
}
