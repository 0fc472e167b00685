package worker

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/translate"
)

// answerCheck answers another box's path check. The BPF program has the same logic.
func (w *Worker) answerCheck(packet []byte) {
	c, ok := check.Parse(packet)
	var answer check.Answer
	if ok {
		answer, ok = fwdtable.AnswerCheck(w.family.table, c)
	}
	// With no route of its own to the sender, the box relies on the core to have one.
	via := c.ReplyTo.Addr()
	if ok && w.lookup(via).side != translate.Core {
		via = w.family.locators.Addr().Next()
	}
	if !ok || w.lookup(via).side != translate.Core {
		w.count(translate.DropPathCheck)
		return
	}
	err := w.sender.Send(c.AppendAnswer(w.scratch[:0], answer), via)
	if err == nil {
		fwdtable.AnswersOf(w.family.table).Sent.Store(true)
		return
	}
	w.count(dropSendFailed)
	if errors.Is(err, unix.EPERM) {
		fwdtable.AnswersOf(w.family.table).Refused.Store(true)
	}
}
