#include "go_asm.h"
#include "textflag.h"

// Each of three lanes has a place in a packet, the bytes left there (whole words),
// a CRC, and on the stack the packet's index. All advance until one runs out; it
// delivers its result and takes the next packet. When there is none, it shadows
// a lane that is still busy, so one loop serves to the end.

#define PACKETS SI
#define NEXT    DI // the index of the next packet

// DELIVER signs or judges the lane's packet, if it has one.
#define DELIVER(crc, index, judge, end) \
	MOVQ  index, DX;                  \
	TESTQ DX, DX;                     \
	JS    end;                        \
	LEAQ  (DX)(DX*2), R14;            \
	MOVQ  (PACKETS)(R14*8), R14;      \
	NOTL  crc;                        \
	CMPQ  ok_base+24(FP), $0;         \
	JNE   judge;                      \
	MOVL  crc, const_checksumAt(R14); \
	JMP   end;                        \
judge:                                \
	ADDQ  ok_base+24(FP), DX;         \
	CMPL  crc, const_checksumAt(R14); \
	SETEQ (DX);                       \
end:                                  \
	MOVQ  $-1, index

// TAKE starts the lane on the next packet, and eats its header and odd bytes.
#define TAKE(at, left, crc, index, again, runt, odd, words) \
	LEAQ   (NEXT)(NEXT*2), DX;       \
	MOVQ   (PACKETS)(DX*8), at;      \
	MOVQ   8(PACKETS)(DX*8), left;   \
	INCQ   NEXT;                     \
	SUBQ   $const_HeaderLen, left;   \
	JB     runt;                     \
	LEAQ   -1(NEXT), DX;             \
	MOVQ   DX, index;                \
	MOVL   $-1, crc;                 \
	XORL   DX, DX;                   \
	CRC32Q (at), crc;                \
	CRC32L DX, crc;                  \
	ADDQ   $const_HeaderLen, at;     \
odd:                                 \
	TESTQ  $3, left;                 \
	JZ     words;                    \
	CRC32B (at), crc;                \
	INCQ   at;                       \
	DECQ   left;                     \
	JMP    odd;                      \
runt:                                \
	XORL   left, left;               \
	MOVQ   ok_base+24(FP), DX;       \
	TESTQ  DX, DX;                   \
	JZ     again;                    \
	MOVB   $0, -1(DX)(NEXT*1);       \
	JMP    again;                    \
words:                               \
	TESTQ  $4, left;                 \
	JZ     again;                    \
	CRC32L (at), crc;                \
	ADDQ   $4, at;                   \
	SUBQ   $4, left;                 \
	JMP    again

// SHADOW gives an idle lane the work of a busy one, and no result to deliver.
#define SHADOW(at, left, busyAt, busyLeft) \
	TESTQ   left, left;     \
	CMOVQEQ busyAt, at;     \
	CMOVQEQ busyLeft, left

#define STEP(offset) \
	CRC32Q offset(R8), AX; \
	CRC32Q offset(R9), BX; \
	CRC32Q offset(R10), CX

#define MOVE(bytes) \
	ADDQ $bytes, R8; \
	ADDQ $bytes, R9; \
	ADDQ $bytes, R10

// func lanesBatch(packets [][]byte, ok []bool)
TEXT ·lanesBatch(SB), NOSPLIT, $24-48
	MOVQ packets_base+0(FP), PACKETS
	XORL NEXT, NEXT
	XORL R11, R11
	XORL R12, R12
	XORL R13, R13
	MOVQ $-1, 0(SP)
	MOVQ $-1, 8(SP)
	MOVQ $-1, 16(SP)

lane0:
	TESTQ R11, R11
	JNZ   lane1
	DELIVER(AX, 0(SP), judge0, free0)
	CMPQ  NEXT, packets_len+8(FP)
	JEQ   lane1
	TAKE(R8, R11, AX, 0(SP), lane0, runt0, odd0, words0)

lane1:
	TESTQ R12, R12
	JNZ   lane2
	DELIVER(BX, 8(SP), judge1, free1)
	CMPQ  NEXT, packets_len+8(FP)
	JEQ   lane2
	TAKE(R9, R12, BX, 8(SP), lane1, runt1, odd1, words1)

lane2:
	TESTQ R13, R13
	JNZ   run
	DELIVER(CX, 16(SP), judge2, free2)
	CMPQ  NEXT, packets_len+8(FP)
	JEQ   drain
	TAKE(R10, R13, CX, 16(SP), lane2, runt2, odd2, words2)

drain:
	SHADOW(R10, R13, R8, R11)
	SHADOW(R10, R13, R9, R12)
	TESTQ R13, R13
	JNZ   run
	RET

run:
	SHADOW(R8, R11, R10, R13)
	SHADOW(R9, R12, R10, R13)
	MOVQ    R11, DX
	CMPQ    R12, DX
	CMOVQCS R12, DX
	CMPQ    R13, DX
	CMOVQCS R13, DX
	SUBQ    DX, R11
	SUBQ    DX, R12
	SUBQ    DX, R13
	SHRQ    $4, DX // the carry is the odd word
	JCC     pairs
	STEP(0)
	MOVE(8)
	TESTQ   DX, DX
	JZ      lane0

pairs:
	STEP(0)
	STEP(8)
	MOVE(16)
	DECQ DX
	JNZ  pairs
	JMP  lane0

// SHIFT adds a CRC to X0, moved on by so many bytes.
#define SHIFT(crc, bytes) \
	MOVQ      crc, X1;                               \
	MOVQ      (foldTable_finish+31*8-bytes)(DI), X2; \
	PCLMULQDQ $0, X2, X1;                            \
	PXOR      X1, X0

#define THIRDS(offset) \
	CRC32Q (offset)(SI), R8;    \
	CRC32Q (offset+64)(SI), R9; \
	CRC32Q (offset+128)(SI), R10

// func loneCRC(p []byte, keys *foldTable) uint32
TEXT ·loneCRC(SB), NOSPLIT, $0-36
	MOVQ   p_base+0(FP), SI
	MOVQ   p_len+8(FP), CX
	MOVQ   keys+24(FP), DI
	MOVL   $-1, AX
	XORL   DX, DX
	CRC32Q (SI), AX
	CRC32L DX, AX
	ADDQ   $const_HeaderLen, SI
	SUBQ   $const_HeaderLen, CX

	// The lanes take a third each of 192 bytes.
thirds:
	CMPQ CX, $192
	JB   pairs
	XORL R8, R8
	XORL R9, R9
	XORL R10, R10
	THIRDS(0); THIRDS(8); THIRDS(16); THIRDS(24)
	THIRDS(32); THIRDS(40); THIRDS(48); THIRDS(56)
	PXOR X0, X0
	SHIFT(R8, 128)
	SHIFT(R9, 64)
	SHIFT(AX, 192)
	MOVQ   X0, DX
	XORL   AX, AX
	CRC32Q DX, AX
	XORL   R10, AX
	ADDQ   $192, SI
	SUBQ   $192, CX
	JMP    thirds

pair:
	CRC32Q (SI), AX
	CRC32Q 8(SI), AX
	ADDQ   $16, SI

pairs:
	SUBQ   $16, CX
	JAE    pair
	TESTQ  $8, CX
	JZ     half
	CRC32Q (SI), AX
	ADDQ   $8, SI

half:
	TESTQ  $4, CX
	JZ     bytes
	CRC32L (SI), AX
	ADDQ   $4, SI

bytes:
	ANDQ $3, CX
	JZ   done

byte:
	CRC32B (SI), AX
	INCQ   SI
	DECQ   CX
	JNZ    byte

done:
	NOTL AX
	MOVL AX, ret+32(FP)
	RET
