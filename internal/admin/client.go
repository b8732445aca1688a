package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"time"
)

const (
	// answerTimeout bounds the wait for a command that does not stream.
	answerTimeout = time.Minute
	// finishTimeout bounds the wait for the rest of a stream that we ended.
	finishTimeout = 3 * time.Second
)

// Dial connects to the gateway behind path.
func Dial(path string) (*net.UnixConn, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s: permission denied (run as root or as the gateway's user, or join the socket's group)", path)
	case err != nil:
		return nil, fmt.Errorf("%s: no gateway answers: %w (start one in this network namespace, or name its socket with --admin)", path, cause(err))
	}
	return conn, nil
}

// Do sends one request and returns the last reply. A command that streams
// writes to data, and is asked to finish when ctx ends; for others data is nil.
func Do(ctx context.Context, path string, r Request, data io.Writer) (Reply, error) {
	conn, err := Dial(path)
	if err != nil {
		return Reply{}, err
	}
	defer conn.Close()
	if data == nil {
		data = io.Discard
		_ = conn.SetDeadline(time.Now().Add(answerTimeout))
	}
	err = json.NewEncoder(conn).Encode(r)
	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		_ = conn.SetDeadline(time.Now().Add(finishTimeout))
	})()
	for replies := json.NewDecoder(conn); err == nil; {
		var reply Reply
		switch err = replies.Decode(&reply); {
		case err != nil:
		case reply.Error != "":
			return Reply{}, errors.New(reply.Error)
		case reply.Done:
			return reply, nil
		default:
			if _, err := data.Write(reply.Data); err != nil {
				return Reply{}, err
			}
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return Reply{}, fmt.Errorf("%s: the gateway does not answer (see whether its process is stopped, and read its log)", path)
	}
	return Reply{}, fmt.Errorf("%s: the gateway went away before it had answered: %w (read its log)", path, cause(err))
}
