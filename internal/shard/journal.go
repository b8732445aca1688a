package shard

import (
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/linkset-gw/linkset/handler"
)

// maxUnlogged bounds the lines that wait for a slow log. More are left out.
const maxUnlogged = 4096

// note logs from a shard, which a slow log must not stall.
func (g *Group) note(level zapcore.Level, msg string, fields ...zap.Field) {
	if g.unlogged.Add(1) > maxUnlogged {
		g.unlogged.Add(-1)
		return
	}
	g.chores.Do(func() {
		g.log.Log(level, msg, fields...)
		g.unlogged.Add(-1)
	})
}

func (g *Group) warn(msg string, fields ...zap.Field) { g.note(zap.WarnLevel, msg, fields...) }

// level is that of a line about this association, and whether the log takes it.
// There may be very many without a name, so theirs are for debugging.
func (c *conn) level(trouble bool) (zapcore.Level, bool) {
	level := zap.InfoLevel
	if c.info.Peer == "" {
		level = zap.DebugLevel
	} else if trouble {
		level = zap.WarnLevel
	}
	return level, c.up && c.shard.group.log.Core().Enabled(level)
}

func (c *conn) note(level zapcore.Level, msg string, more ...zap.Field) {
	c.shard.group.note(level, msg, append([]zap.Field{
		zap.Stringer("association", c.id), zap.String("name", c.info.Peer), zap.Stringers("peer", c.info.Remote),
		zap.Uint16("peer_port", c.info.RemotePort), zap.Uint16("port", c.info.LocalPort),
	}, more...)...)
}

func (c *conn) noteUp() {
	if level, ok := c.level(false); ok {
		c.note(level, "association up", zap.Bool("restarted", c.info.Restarted))
	}
}

func (c *conn) noteDown(ev *handler.Event) {
	const maxDetail = 200
	if level, ok := c.level(ev.Reason != handler.Shutdown); ok {
		c.note(level, "association down", zap.Stringer("reason", ev.Reason), zap.Uint16("cause", ev.Cause),
			zap.String("detail", string(ev.Detail[:min(len(ev.Detail), maxDetail)])))
	}
}

func (c *conn) notePath(ev *handler.Event) {
	if level, ok := c.level(ev.PathState != handler.PathActive); ok {
		c.note(level, "path changed", zap.Stringer("address", ev.Addr), zap.Stringer("state", ev.PathState))
	}
}
