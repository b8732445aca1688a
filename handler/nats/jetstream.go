package nats

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"time"

	natsgo "github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// ackTimeout is how long a message waits for its acknowledgement before it
	// is published again.
	ackTimeout = 2 * time.Second

	// For a stream that we create.
	duplicateWindow = 10 * time.Minute
	retention       = 24 * time.Hour

	errCodeTooLarge jetstream.ErrorCode = 10054
)

// storer publishes to JetStream. A batch is stored whole before the next
// starts, and a retry keeps its ids, so the stream has each message once.
type storer struct {
	*Handler
	found     bool    // a stream takes our subjects
	complaint *string // our latest in the status
	acks      [batchSize]jetstream.PubAckFuture
}

// store reports whether it has finished with the whole batch, whose entries are
// numbered from serial.
func (s *storer) store(batch []entry, serial uint64) bool {
	var err error
	if !s.found {
		err = s.findStream()
	}
	if err == nil {
		err = s.send(batch, serial)
		if failed := s.collect(batch); err == nil {
			err = failed
		}
	}
	if s.found = err == nil; s.found {
		// Our complaint is over, unless another has taken its place.
		s.server.problem.CompareAndSwap(s.complaint, nil)
	} else {
		s.counters.retries.Add(1)
		s.complain("JetStream does not store messages: check that it is enabled and has room", err)
		s.complaint = s.server.problem.Load()
	}
	return s.found
}

func (s *storer) send(batch []entry, serial uint64) error {
	for i := range batch {
		e := &batch[i]
		if e.item == nil {
			continue
		}
		envelope := e.from.envelope(&e.item.Message)
		msg := &natsgo.Msg{Subject: envelope.Subject, Header: maps.Clone(envelope.Header), Data: e.item.Data}
		var err error
		if _, event := e.from.(eventSubject); event {
			err = s.server.conn.Load().PublishMsg(msg)
		} else {
			// The acknowledgement takes the place of the reply subject.
			msg.Header[headerReply] = []string{envelope.Reply}
			msg.Header[jetstream.MsgIDHeader] = []string{s.nonce + "-" + strconv.FormatUint(serial+uint64(i), 36)}
			// The library's own retries would change the order.
			if s.acks[i], err = s.server.stream.PublishMsgAsync(msg, jetstream.WithRetryAttempts(0)); err == nil {
				continue
			}
		}
		if !s.settle(e, err) {
			return err
		}
	}
	return nil
}

// collect waits for the answer to everything that send published.
func (s *storer) collect(batch []entry) (failed error) {
	for i := range batch {
		ack := s.acks[i]
		if ack == nil {
			continue
		}
		s.acks[i] = nil
		var err error
		select {
		case <-ack.Ok():
		case err = <-ack.Err():
		case <-s.stop:
			return natsgo.ErrConnectionClosed
		}
		if !s.settle(&batch[i], err) {
			failed = err
		}
	}
	return failed
}

// findStream creates a stream, unless one takes our subjects.
func (s *storer) findStream() error {
	ctx, cancel := context.WithTimeout(context.Background(), ackTimeout)
	defer cancel()
	_, err := s.server.stream.StreamNameBySubject(ctx, "linkset.rx."+s.cfg.Gateway+".>")
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		// Messages stay after they are consumed, because a server that restarts
		// learns from them which ids it has seen.
		_, err = s.server.stream.CreateStream(ctx, jetstream.StreamConfig{
			Name: s.cfg.Stream, Subjects: []string{"linkset.rx.>"}, Storage: jetstream.FileStorage,
			Duplicates: duplicateWindow, MaxAge: retention,
		})
	}
	return err
}

func tooLargeForStream(err error) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && api.ErrorCode == errCodeTooLarge
}
