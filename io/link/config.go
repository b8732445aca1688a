package link

// Config is what every back end needs to open.
type Config struct {
	// Interfaces names the network interfaces to serve. The back end takes
	// packets for their unicast addresses, link-local ones aside, and follows
	// them as they change.
	Interfaces []string
	// Shards is the number of ports, from 1 to MaxShards.
	Shards int
	// Steering maps tags to ports. It must name none beyond Shards.
	Steering Steering
}
