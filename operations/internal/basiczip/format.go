package basiczip

import (
	"encoding/binary"
	"time"
)

// Zip libraries keep the whole directory in memory, to read or to write, so this package does the framing itself.

// The records of a zip: how each starts, and the size of its fixed part.
const (
	localSignature, localSize     = "PK\x03\x04", 30
	descriptorSignature           = "PK\x07\x08"
	headerSignature, headerSize   = "PK\x01\x02", 46
	end64Signature, end64Size     = "PK\x06\x06", 56
	locatorSignature, locatorSize = "PK\x06\x07", 20
	endSignature, endSize         = "PK\x05\x06", 22

	// A number that does not fit is written as the greatest, and in full in a zip64 field or record.
	max16, max32 = 1<<16 - 1, 1<<32 - 1
)

// Values of a header's fields.
const (
	flagEncrypted, flagDescriptor, flagUTF8 = 0x1, 0x8, 0x800

	methodStore, methodDeflate, methodBzip2 = 0, 8, 12

	madeOnUnix, madeOnMacOS = 3, 19

	modeType, modeFile, modeFolder, modeLink = 0o170000, 0o100000, 0o040000, 0o120000

	extraZip64       = 0x0001
	extraNTFS        = 0x000a
	extraUnix        = 0x000d
	extraTime        = 0x5455
	extraOldUnix     = 0x5855
	extraUnicodePath = 0x7075
)

var le = binary.LittleEndian

// header is an entry of a zip's directory.
type header struct {
	name                 string
	unicodeName          string // which some tools add beside a name in a local code page
	madeOn               uint8
	flags, method, mode  uint16
	crc                  uint32
	packed, size, offset uint64
	modified             time.Time // zero if the zip does not say
}

// fromDOSTime takes the time for UTC, since the format does not say what its zone is.
func fromDOSTime(stamp uint32) time.Time {
	field := func(shift, bits int) int { return int(stamp >> shift & (1<<bits - 1)) }
	if field(21, 4) == 0 || field(16, 5) == 0 {
		return time.Time{}
	}
	return time.Date(1980+field(25, 7), time.Month(field(21, 4)), field(16, 5), field(11, 5), field(5, 6), 2*field(0, 5), 0, time.UTC)
}

func toDOSTime(t time.Time) uint32 {
	if t = t.UTC(); t.Year() < 1980 || t.Year() > 2107 {
		t = time.Date(min(max(t.Year(), 1980), 2107), time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	return uint32(t.Year()-1980)<<25 | uint32(t.Month())<<21 | uint32(t.Day())<<16 | uint32(t.Hour())<<11 | uint32(t.Minute())<<5 | uint32(t.Second()/2)
}

// fromUnixTime tells the years before 1970 from those after 2037 by the entry's DOS time.
func fromUnixTime(seconds uint32, dos time.Time) time.Time {
	if dos.Year() < 2038 {
		return time.Unix(int64(int32(seconds)), 0)
	}
	return time.Unix(int64(seconds), 0)
}

func fromWindowsTime(ticks uint64) time.Time {
	const ticksPerSecond, secondsBefore1970 = 10_000_000, 11_644_473_600
	return time.Unix(int64(ticks/ticksPerSecond)-secondsBefore1970, int64(ticks%ticksPerSecond)*100)
}
