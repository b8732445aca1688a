package m3ua

import (
	"errors"

	"github.com/linkset-gw/linkset/handler"
)

// Transfer is an MTP-TRANSFER: a routing label and a user part's message.
type Transfer struct {
	OPC, DPC PointCode
	SI       Service
	// NI is the network indicator. Priority runs from 0, which is discarded
	// first, to 3. Messages with the same SLS stay in order.
	NI, Priority, SLS uint8
	Data              []byte
}

// User is an MTP user: the application behind an [Endpoint] or an [ASP]. Its
// methods must not block. They may call Send.
type User interface {
	// Transfer offers a message, whose Data is borrowed until the call returns.
	// It runs on the shard that received the message, so calls may overlap, but
	// not those for one sender. The Context is for Send; it is nil when the
	// message comes from a queue or from a Send that had none. After
	// [handler.Hold] the message is offered again, at the latest after Resume.
	Transfer(c handler.Context, t Transfer) handler.Verdict
	// Event reports a change. It runs on the handler's control goroutine.
	Event(e Event)
}

// Event is an indication to a [User].
type Event struct {
	Kind EventKind
	// DPC is the destination concerned. Its low Mask bits are wildcards.
	DPC  PointCode
	Mask uint8
	// Restricted is set for a Resume over a route of last resort.
	Restricted bool
	// Level is the congestion level, from 0 (abated) to 3.
	Level uint8
	// User and Cause (1 unequipped, 2 inaccessible) are set for UserUnavailable.
	User  Service
	Cause uint16
}

// Concerns reports whether pc is among the destinations of a Pause, Resume,
// Congestion or UserUnavailable event.
func (e Event) Concerns(pc PointCode) bool {
	return e.Kind >= Pause && e.Kind <= UserUnavailable && (pc^e.DPC)>>e.Mask == 0
}

// EventKind tells which fields of an [Event] apply. Ignore kinds that you do not
// know: there may be more.
type EventKind uint8

// The kinds of event.
const (
	// Active says that the user may send and will receive.
	Active EventKind = iota + 1
	// Inactive says that it no longer does.
	Inactive
	// Writable follows a Send that returned [handler.ErrFull]: try again.
	Writable
	// Pause is MTP-PAUSE: the destination is unreachable.
	Pause
	// Resume is MTP-RESUME: the destination is reachable.
	Resume
	// Congestion is MTP-STATUS for a congested destination.
	Congestion
	// UserUnavailable is MTP-STATUS for a user part that the destination lacks.
	UserUnavailable
)

var eventNames = []string{"", "active", "inactive", "writable", "pause", "resume", "congestion", "user unavailable"}

func (k EventKind) String() string { return enumName(k, eventNames) }

// The errors of Send, beside [handler.ErrFull] and [handler.ErrTooLarge]. A
// message that draws an error has not been accepted.
var (
	// ErrInactive means that an [Endpoint] is not active. An [ASP] that is not
	// active has no route, and returns ErrUnreachable.
	ErrInactive = errors.New("m3ua: not active")
	// ErrUnreachable means that no route to the destination is available.
	ErrUnreachable = errors.New("m3ua: destination is unreachable")
	// ErrOverload means that the destination has been full for so long that
	// messages of this priority are refused. No Writable event follows.
	ErrOverload = errors.New("m3ua: destination is overloaded")
	// ErrLabel means that a point code or the SI is too wide for the network.
	ErrLabel = errors.New("m3ua: routing label is out of range")
)
