#include "go_asm.h"
#include "textflag.h"

// Z0 and Z1 hold the 128 bytes after the headers, and absorb the next 128 for as
// long as 256 remain. Then every word left is multiplied straight to the packet's end,
// and the sum is reduced by the CRC instruction. Packets share no register
// dependency, so the processor overlaps them. Masked loads keep every read
// inside its packet.

#define NEXT  SI  // the next slice header
#define LEFT  R8  // how many of those remain
#define OK    DI  // the next verdict, or zero to sign
#define KEYS  R9
#define START R10 // the packet
#define AT    R11 // the bytes that Z0 stands for
#define N     CX  // the length from AT on
#define ROW   R12 // the multipliers for the words at AT
#define ONES  R13

// MASK sets K1 to the first N-offset bytes of a block, or to all of it.
#define MASK(offset) \
	LEAQ  -offset(N), AX; \
	BZHIQ AX, ONES, AX;   \
	KMOVQ AX, K1

// FINISH adds the block at an offset to the sum in Z0.
#define FINISH(block, offset) \
	VMOVDQU64  offset(ROW), Z4;      \
	VPCLMULQDQ $0x00, Z4, block, Z2; \
	VPCLMULQDQ $0x11, Z4, block, Z3; \
	VPTERNLOGD $0x96, Z2, Z3, Z0

#define ADVANCE(block, offset) \
	VPCLMULQDQ $0x00, Z5, block, Z2;    \
	VPCLMULQDQ $0x11, Z5, block, block; \
	VPTERNLOGD $0x96, offset(AT), Z2, block

// func foldBatch(packets [][]byte, ok []bool, keys *foldTable)
TEXT ·foldBatch(SB), NOSPLIT, $0-56
	MOVQ packets_base+0(FP), NEXT
	MOVQ packets_len+8(FP), LEFT
	MOVQ ok_base+24(FP), OK
	MOVQ keys+48(FP), KEYS
	TESTQ LEFT, LEFT
	JZ   done
	MOVQ $-1, ONES
	XORL BX, BX
	VBROADCASTI32X4 foldTable_advance(KEYS), Z5

	PCALIGN $32
packet:
	MOVQ (NEXT), START
	MOVQ 8(NEXT), N
	SUBQ $const_foldFrom, N
	JB   tiny
	MOVL $-1, AX
	CRC32Q (START), AX
	CRC32L BX, AX
	CRC32Q 12(START), AX
	CRC32Q 20(START), AX
	JZ   deliver
	VMOVD AX, X6 // a CRC so far is added to the next four bytes
	LEAQ const_foldFrom(START), AT
	CMPQ N, $128
	JAE  large
	CMPQ N, $64
	JBE  small
	VPXORQ (AT), Z6, Z0
	MASK(64)
	VMOVDQU8.Z 64(AT), K1, Z1

finish:
	MOVQ N, ROW
	ANDQ $7, ROW
	SHLQ $9, ROW
	MOVQ N, AX
	ANDQ $~7, AX
	SUBQ AX, ROW
	LEAQ (foldTable_finish+31*8)(KEYS)(ROW*1), ROW
	VMOVDQU64  (ROW), Z4
	VPCLMULQDQ $0x00, Z4, Z0, Z2
	VPCLMULQDQ $0x11, Z4, Z0, Z0
	VPXORQ     Z2, Z0, Z0
	CMPQ N, $64
	JBE  reduce
	FINISH(Z1, 64)
	CMPQ N, $128
	JBE  reduce
	MASK(128)
	VMOVDQU8.Z 128(AT), K1, Z1
	FINISH(Z1, 128)
	CMPQ N, $192
	JBE  reduce
	MASK(192)
	VMOVDQU8.Z 192(AT), K1, Z1
	FINISH(Z1, 192)

reduce:
	VEXTRACTI64X4 $1, Z0, Y1
	VPXOR  Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPXOR  X1, X0, X0
	VMOVQ  X0, DX
	VPEXTRD $2, X0, R14
	XORL   AX, AX
	CRC32Q DX, AX
	XORL   R14, AX

deliver:
	NOTL   AX
	TESTQ  OK, OK
	JNZ    verify
	MOVL   AX, const_checksumAt(START)

next:
	ADDQ $24, NEXT
	DECQ LEFT
	JNZ  packet
	VZEROUPPER

done:
	RET

verify:
	CMPL  AX, const_checksumAt(START)
verdict:
	SETEQ (OK)
	INCQ  OK
	JMP   next

small:
	MASK(0)
	VMOVDQU8.Z (AT), K1, Z0
	VPXORQ Z6, Z0, Z0
	JMP  finish

large:
	VPXORQ (AT), Z6, Z0
	VMOVDQU64 64(AT), Z1

advance:
	CMPQ N, $256
	JB   finish
	ADDQ $128, AT
	SUBQ $128, N
	ADVANCE(Z0, 0)
	ADVANCE(Z1, 64)
	JMP  advance

tiny:
	ADDQ $(const_foldFrom-const_HeaderLen), N
	JS   runt
	MOVL $-1, AX
	CRC32Q (START), AX
	CRC32L BX, AX
	LEAQ const_HeaderLen(START), AT

byte:
	DECQ N
	JS   deliver
	CRC32B (AT), AX
	INCQ AT
	JMP  byte

runt:
	TESTQ OK, OK
	JNZ   verdict // "not equal"
	JMP   next
