package slotclock

import "pfshaper/internal/wire"

// These are tuned by measurement, in nanoseconds. Narrower gaps and longer ticks save CPU, but the self-test then reads
// the load. Run `make test-leak` after a change.
const (
	longestTick  = wire.LongestTick
	shortestTick = wire.ShortestTick
	tickDither   = 0.1 // of a tick: the standard deviation, cut at tickCut of them
	tickCut      = 3
	// The mean of many ticks has little of that dither left, and shows a shift of a microsecond. So the grid itself
	// drifts to and fro, about as fast as traffic comes and goes. With both at their cuts, a tick is still nearest its own place.
	drift     = 0.06 // of a tick: the standard deviation, cut at tickCut of them
	driftTime = 20e6 // in which it forgets all but 1/e of where it was

	// Up to pacedRate frames a second each frame of a tick has an instant of its own, and with a CPU of the
	// clock's own up to ownCPURate. The gaps narrow so that they never fill more than occupancy of the time.
	pacedRate  = wire.SpacedRate
	ownCPURate = wire.OwnCPURate
	gap        = 75e3
	tickGap    = 100e3 // between two ticks that have drifted together
	occupancy  = 0.55
	// An interrupt delays a frame by some 10 µs, and interrupts follow the traffic, so the dither takes all the room
	// there is. These are shares of what a gap has beyond the time that a send takes.
	sendTime       = 3e3
	gapDither      = 0.33
	gapCut         = 2
	leastGap       = 0.33
	leastGapDither = 0.1
	// A tick's first send is slower by a microsecond or two after a busy while, which shortens the first gap. So that gap drifts too.
	firstGapDrift = 0.18
	// Ciphertext takes far longer to send, by an amount that follows the load. That must not move the next frame.
	usualRelease = 25e3
	// An interrupt that outlasts the dither hides among decoys: frames that are held back at random, after which the
	// next ones catch up just as they would after a real one. Above pacedRate the gaps are narrow, and more must hide.
	decoys       = 1    // in a tick of many frames, on average
	narrowDecoys = 2    // times as many above pacedRate
	decoyLength  = 0.05 // of a tick: the mean, cut at decoyCut of them
	decoyCut     = 4
	// About one wake-up in a thousand is late by up to 2 ms, more often or less as the CPU is idle. So the longest gap
	// would tell, if far more ticks were not held back as long on purpose.
	stalls      = 0.03 // of the ticks
	stallLength = 0.4  // of the longest tick: the mean, cut at stallCut of them
	stallCut    = 4.5
	// Where frames are not spaced, a tick leaves as a batch, of at most this many slots if the tick is long enough.
	batchSlots = 64

	catchUp     = 2e6 // how late a slot may still be sent
	longestIdle = 5e6 // the longest that arrivals and a new timetable wait
	mostPending = 1 << 14

	// At standby the CPUs may sleep deeply, and wake late by an amount that follows the load.
	standbyIdle    = 75e6 // more than a slot at the default rate, so that it adds no wake-up
	standbyCatchUp = 10e6
	standbySpread  = 16e6 // what the dither and the drift are shares of, in place of the tick

	preparation = 6e3 // for the warm-up
	fillTime    = 400 // and for each frame of the tick
	// A gap within a tick has far less dither than a tick, so a nap must end in time more surely.
	napSpare      = 22e3
	shortestSleep = 10e3 // anything shorter is spun
	mostWakeError = 100e3
	wakeStep      = 1e3  // what a late wake-up adds to the margin
	lateShare     = 0.05 // of wake-ups that may come later than the margin allows
)
