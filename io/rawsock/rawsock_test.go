package rawsock

import (
	"strings"
	"testing"

	"github.com/linkset-gw/linkset/io/link"
)

func TestKernelSCTPIsInTheWay(t *testing.T) {
	defer func(was func() bool) { kernelSCTP = was }(kernelSCTP)
	kernelSCTP = func() bool { return true }
	_, err := Open(link.Config{Interfaces: []string{"lo"}, Shards: 1})
	if err == nil || !strings.Contains(err.Error(), "kernel's own SCTP") || !strings.Contains(err.Error(), "install sctp /bin/false") {
		t.Errorf("got %v, want the cause and the cure", err)
	}
}
