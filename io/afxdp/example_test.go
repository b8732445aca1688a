package afxdp_test

import (
	"fmt"
	"log"

	"github.com/linkset-gw/linkset/io/afxdp"
	"github.com/linkset-gw/linkset/io/link"
)

// Two shards share an interface in the best mode that its driver offers.
func ExampleOpen() {
	l, err := afxdp.Open(link.Config{Interfaces: []string{"eth1"}, Shards: 2, Steering: link.NewSteering(2)}, afxdp.Auto)
	if err != nil {
		log.Fatal(err)
	}
	defer l.Close()
	info := l.Info()
	fmt.Println("granted:", info.Mode)
	for _, reason := range info.Passed {
		fmt.Println("passed over:", reason)
	}
}
