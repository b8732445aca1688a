package wire

// Builder is a whole message, to which parameters can be added.
type Builder []byte

// New starts a message.
func New(k Kind) Builder {
	return append(make(Builder, 0, 64), version, 0, byte(k>>8), byte(k), 0, 0, 0, headerLen)
}

// Reply returns a copy of a message as another kind.
func Reply(k Kind, raw []byte) Builder {
	b := append(New(k), raw[headerLen:]...)
	return b.padded()
}

func (b Builder) padded() Builder {
	for len(b)%4 != 0 {
		b = append(b, 0)
	}
	be.PutUint32(b[4:], uint32(len(b)))
	return b
}

func (b Builder) header(t Tag, valueLen int) Builder {
	return be.AppendUint32(b, uint32(t)<<16|uint32(4+valueLen))
}

// Bytes adds a parameter.
func (b Builder) Bytes(t Tag, v []byte) Builder {
	return append(b.header(t, len(v)), v...).padded()
}

// Words adds a parameter of 32-bit values, unless there are none.
func (b Builder) Words(t Tag, values ...uint32) Builder {
	if len(values) == 0 {
		return b
	}
	b = b.header(t, 4*len(values))
	for _, v := range values {
		b = be.AppendUint32(b, v)
	}
	return b.padded()
}

// Optional adds a parameter if it is set.
func (b Builder) Optional(t Tag, o Optional) Builder {
	if !o.Set {
		return b
	}
	return b.Words(t, o.Value)
}

// nest adds a parameter that holds those of inner.
func (b Builder) nest(t Tag, inner Builder) Builder { return b.Bytes(t, inner[headerLen:]) }

// Key adds a Routing Key.
func (b Builder) Key(k Key) Builder {
	in := New(RegReq).Words(TagKeyID, k.ID).Optional(TagContext, k.Context).Optional(TagMode, k.Mode)
	for i, g := range k.Groups {
		in = in.Words(TagDPC, g.DPC)
		if i == 0 {
			in = in.Optional(TagAppearance, k.Appearance)
		}
		if len(g.Services) > 0 {
			in = in.Bytes(TagServices, g.Services)
		}
		in = in.Words(TagOPCs, g.OPCs...)
	}
	return b.nest(TagKey, in)
}

// Result adds the result that suits a REG RSP or a DEREG RSP.
func (b Builder) Result(r Result) Builder {
	if KindOf(b) == DeregRsp {
		return b.nest(TagDeregResult, New(DeregRsp).Words(TagContext, r.Context).Words(TagDeregStatus, r.Status))
	}
	return b.nest(TagRegResult, New(RegRsp).Words(TagKeyID, r.ID).Words(TagRegStatus, r.Status).Words(TagContext, r.Context))
}
