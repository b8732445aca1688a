#include "go_asm.h"
#include "textflag.h"

// func lines(start unsafe.Pointer, size uintptr)
TEXT ·lines(SB), NOSPLIT, $0-16
	MOVQ start+0(FP), AX
	MOVQ size+8(FP), CX
	ADDQ AX, CX
	ANDQ $-const_lineSize, AX

line:
	PREFETCHT0 (AX)
	ADDQ $const_lineSize, AX
	CMPQ AX, CX
	JB   line
	RET
