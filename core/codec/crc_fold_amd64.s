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
#define ROW   R12 // where in KEYS the multipliers for the words at AT are

// LOAD reads the block at an offset, as far as the packet goes.
#define LOAD(offset, block) \
	KMOVQ      (foldTable_masks-8*offset)(KEYS)(N*8), K1; \
	VMOVDQU8.Z offset(AT), K1, block

// BEGIN turns the block in Z0 into the start of the sum.
#define BEGIN \
	MOVWLZX    foldTable_rows(KEYS)(N*2), ROW;    \
	VMOVDQU64  foldTable_finish(KEYS)(ROW*8), Z4; \
	VPCLMULQDQ $0x00, Z4, Z0, Z2;                 \
	VPCLMULQDQ $0x11, Z4, Z0, Z0;                 \
	VPXORQ     Z2, Z0, Z0

// FINISH adds the block in Z1, which is from an offset, to the sum.
#define FINISH(offset) \
	VMOVDQU64  (foldTable_finish+offset)(KEYS)(ROW*8), Z4; \
	VPCLMULQDQ $0x00, Z4, Z1, Z2;                          \
	VPCLMULQDQ $0x11, Z4, Z1, Z3;                          \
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
	XORL BX, BX
	VBROADCASTI32X4 foldTable_advance(KEYS), Z5

	// A packet with one short message, of two blocks, takes no jump.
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
	JA   large
	CMPQ N, $64
	JBE  small
	VPXORQ (AT), Z6, Z0
	LOAD(64, Z1)
	BEGIN
	FINISH(64)

reduce:
	VEXTRACTI64X4 $1, Z0, Y1
	VPXOR  Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPXOR  X1, X0, X0
	VMOVQ  X0, DX
	VPSRLDQ $8, X0, X0 // with the move, faster than VPEXTRD
	VMOVD  X0, R14
	XORL   AX, AX
	CRC32Q DX, AX
	XORL   R14, AX

deliver:
	NOTL  AX
	TESTQ OK, OK
	JZ    sign
	CMPL  AX, const_checksumAt(START)

verdict:
	SETEQ (OK)
	INCQ  OK

next:
	ADDQ $24, NEXT
	DECQ LEFT
	JNZ  packet
	VZEROUPPER

done:
	RET

sign:
	MOVL AX, const_checksumAt(START)
	JMP  next

small:
	LOAD(0, Z0)
	VPXORQ Z6, Z0, Z0
	BEGIN
	JMP  reduce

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

finish:
	BEGIN
	FINISH(64)
	CMPQ N, $128
	JBE  reduce
	LOAD(128, Z1)
	FINISH(128)
	CMPQ N, $192
	JBE  reduce
	LOAD(192, Z1)
	FINISH(192)
	JMP  reduce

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
