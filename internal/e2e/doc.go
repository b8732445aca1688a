// Package e2e holds the end-to-end tests. They run the gateway program in network
// namespaces against independent peers, and need root.
package e2e
