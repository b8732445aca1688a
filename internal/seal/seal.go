// Package seal keeps public interfaces from being implemented outside this
// module, so that they can gain methods without breaking anyone.
package seal

// Sealed is embedded in such an interface.
type Sealed interface{ sealed() }

// Seal is embedded in its implementations.
type Seal struct{}

func (Seal) sealed() {}
