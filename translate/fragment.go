package translate

// optionCopied marks the IP options that every fragment repeats.
const optionCopied = 0x80

// Fragments fragments the packet of a Split result as a router would (RFC 791
// section 3.2), translates each one and calls send with it. The destination
// host puts them together again, so no box has to. Each overwrites the
// last in scratch, which needs b.Headroom() plus the packet's length.
func (b *Box) Fragments(r *Result, scratch []byte, send func(packet []byte)) {
	h := header(r.Packet)
	data := h.payload()
	for done := 0; done < len(data); {
		piece := header(scratch[b.Headroom():])
		copy(piece, h[:h.size()])
		if done > 0 {
			blankUncopiedOptions(piece[minHeader:h.size()])
		}
		field := h.word(atFragment) + uint16(done/8)
		n := len(data) - done
		room := r.mtu - h.size()
		if n > room {
			n = room &^ 7
			field |= moreFragments
		}
		piece = piece[:h.size()+n]
		copy(piece.payload(), data[done:])
		piece.setWord(atFragment, field)
		piece.setLength(len(piece))
		piece.setChecksum()
		send(b.translate(scratch, piece, r.Via))
		done += n
	}
}

// blankUncopiedOptions keeps the header's size, as Linux does, so that all
// fragments travel in one format.
func blankUncopiedOptions(options []byte) {
	for len(options) > 0 && options[0] != optionEnd {
		n := optionSize(options)
		if n == 0 {
			return
		}
		if options[0]&optionCopied == 0 {
			for i := range n {
				options[i] = optionNOP
			}
		}
		options = options[n:]
	}
}
