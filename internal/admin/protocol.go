// Package admin is the gateway's Unix socket for operators, and its client.
//
// A connection carries one command. The client writes a [Request] as a line of
// JSON; the server answers with lines that each hold a [Reply], the last of
// them marked done. A client that closes its sending half asks a long command
// to finish.
package admin

import "net/netip"

// Request is a command and its arguments.
type Request struct {
	Command string   `json:"command"`
	Args    []string `json:"args,omitempty"`
	Filter  Filter   `json:"filter,omitzero"`
}

// Filter narrows a status report or a capture. A zero field matches all.
type Filter struct {
	// Tables are the parts of a status report.
	Tables []string `json:"tables,omitempty"`
	// Peer is a configured peer's name, an address or a network.
	Peer string `json:"peer,omitempty"`
	// Port is an SCTP port at either end.
	Port uint16 `json:"port,omitempty"`
	// State is that of an association or of one of its paths.
	State string `json:"state,omitempty"`
	// Match is text that a row of a handler's table must contain.
	Match string `json:"match,omitempty"`
	// Limit is the most rows in a table, or packets in a capture.
	Limit int `json:"limit,omitempty"`
}

// Reply is an answer, or a part of one.
type Reply struct {
	Done   bool    `json:"done,omitempty"`
	Error  string  `json:"error,omitempty"`
	Text   string  `json:"text,omitempty"`
	Data   []byte  `json:"data,omitempty"`
	Status *Status `json:"status,omitempty"`
}

// Status is a status report, and the format of "gateway status --json".
type Status struct {
	Gateway      *Gateway      `json:"gateway,omitzero"`
	Shards       []Shard       `json:"shards,omitzero"`
	Listeners    []Listener    `json:"listeners,omitzero"`
	Peers        []Peer        `json:"peers,omitzero"`
	Associations []Association `json:"associations,omitzero"`
	Drops        []Drop        `json:"drops,omitzero"`
	Tables       []Table       `json:"tables,omitzero"`
	// Omitted counts, by table, the matching rows past Filter.Limit.
	Omitted map[string]int `json:"omitted,omitempty"`
}

// Gateway describes the process and its back end.
type Gateway struct {
	Version       string         `json:"version"`
	PID           int            `json:"pid"`
	State         string         `json:"state"`
	UptimeSeconds float64        `json:"uptime_seconds"`
	IO            string         `json:"io"`
	Mode          string         `json:"mode"`
	PassedOver    []string       `json:"passed_over"`
	UDPPort       uint16         `json:"udp_port,omitempty"`
	Interfaces    []string       `json:"interfaces"`
	Addresses     []netip.Addr   `json:"addresses"`
	Allow         []netip.Prefix `json:"allow"`
	Metrics       string         `json:"metrics,omitempty"`
}

// Shard is one shard and its load.
type Shard struct {
	Shard int `json:"shard"`
	// Core is the one that it is pinned to, or -1.
	Core         int `json:"core"`
	Associations int `json:"associations"`
	// Load is the share of a short sample, from 0 to 1, that it spent working.
	Load        float64 `json:"load"`
	MemoryBytes int     `json:"memory_bytes"`
	Handoffs    uint64  `json:"handoffs"`
}

// Listener is a port that accepts associations.
type Listener struct {
	Port    uint16 `json:"port"`
	Handler string `json:"handler"`
}

// Peer is a configured peer.
type Peer struct {
	Name         string       `json:"name"`
	Addresses    []netip.Addr `json:"addresses"`
	Port         uint16       `json:"port"`
	Connect      bool         `json:"connect"`
	Associations int          `json:"associations"`
}

// Association is a snapshot of one.
type Association struct {
	ID              string  `json:"id"`
	Shard           int     `json:"shard"`
	Peer            string  `json:"peer"`
	Handler         string  `json:"handler"`
	State           string  `json:"state"`
	LocalPort       uint16  `json:"local_port"`
	RemotePort      uint16  `json:"remote_port"`
	OutStreams      int     `json:"out_streams"`
	InStreams       int     `json:"in_streams"`
	AgeSeconds      float64 `json:"age_seconds"`
	Window          int     `json:"window"`
	PeerWindow      int     `json:"peer_window"`
	Unsent          int     `json:"unsent"`
	Unacked         int     `json:"unacked"`
	Undelivered     int     `json:"undelivered"`
	MessagesIn      uint64  `json:"messages_in"`
	MessagesOut     uint64  `json:"messages_out"`
	Retransmissions uint64  `json:"retransmissions"`
	Checksum        string  `json:"checksum"`
	Paths           []Path  `json:"paths"`
}

// Path is a snapshot of one.
type Path struct {
	Local      netip.Addr `json:"local"`
	Remote     netip.Addr `json:"remote"`
	State      string     `json:"state"`
	Primary    bool       `json:"primary"`
	Current    bool       `json:"current"`
	RTTSeconds float64    `json:"rtt_seconds"`
	RTOSeconds float64    `json:"rto_seconds"`
	Cwnd       int        `json:"cwnd"`
	Flight     int        `json:"flight"`
	MTU        int        `json:"mtu"`
	Errors     int        `json:"errors"`
}

// Drop counts the packets lost for one reason.
type Drop struct {
	Layer   string `json:"layer"`
	Reason  string `json:"reason"`
	Packets uint64 `json:"packets"`
}

// Table is a handler's part of the report. Each row maps a column to its cell.
type Table struct {
	Handler string              `json:"handler"`
	Name    string              `json:"name"`
	Columns []string            `json:"columns"`
	Rows    []map[string]string `json:"rows"`
}
