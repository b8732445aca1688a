#include "go_asm.h"
#include "textflag.h"

// The method is that of crc_lanes_amd64.s. A lane's registers are its place in a
// packet, the bytes left there, its CRC and the packet's index.

#define PACKETS R0
#define COUNT   R1
#define OK      R2 // zero to sign
#define NEXT    R3

// HEADER points R16 at the slice header of a packet.
#define HEADER(index) \
	ADD index<<1, index, R16; \
	ADD R16<<3, PACKETS, R16

// DELIVER signs or judges the lane's packet, if it has one.
#define DELIVER(crc, index, judge, end) \
	TBNZ  $63, index, end;             \
	HEADER(index);                     \
	MOVD  (R16), R16;                  \
	MVNW  crc, crc;                    \
	CBNZ  OK, judge;                   \
	MOVW  crc, const_checksumAt(R16);  \
	B     end;                         \
judge:                                 \
	MOVWU const_checksumAt(R16), R16;  \
	CMPW  crc, R16;                    \
	CSET  EQ, R16;                     \
	MOVB  R16, (OK)(index);            \
end:                                   \
	MOVD  $-1, index

// TAKE starts the lane on the next packet, and eats its header and odd bytes.
#define TAKE(at, left, crc, index, again, runt, odd, words) \
	HEADER(NEXT);                        \
	LDP     (R16), (at, left);           \
	MOVD    NEXT, R17;                   \
	ADD     $1, NEXT;                    \
	SUBS    $const_HeaderLen, left;      \
	BLO     runt;                        \
	MOVD    R17, index;                  \
	MOVW    $-1, crc;                    \
	MOVD.P  const_HeaderLen(at), R16;    \
	CRC32CX R16, crc;                    \
	CRC32CW ZR, crc;                     \
odd:                                     \
	TST     $3, left;                    \
	BEQ     words;                       \
	MOVBU.P 1(at), R16;                  \
	CRC32CB R16, crc;                    \
	SUB     $1, left;                    \
	B       odd;                         \
runt:                                    \
	MOVD    ZR, left;                    \
	CBZ     OK, again;                   \
	MOVB    ZR, (OK)(R17);               \
	B       again;                       \
words:                                   \
	TBZ     $2, left, again;             \
	MOVWU.P 4(at), R16;                  \
	CRC32CW R16, crc;                    \
	SUB     $4, left;                    \
	B       again

// SHADOW gives an idle lane the work of a busy one, and no result to deliver.
#define SHADOW(at, left, busyAt, busyLeft) \
	CMP  $0, left;           \
	CSEL EQ, busyAt, at, at; \
	CSEL EQ, busyLeft, left, left

#define STEP(a, b, c) \
	CRC32CX a, R6;  \
	CRC32CX b, R10; \
	CRC32CX c, R14

// func lanesBatch(packets [][]byte, ok []bool)
TEXT ·lanesBatch(SB), NOSPLIT, $0-48
	MOVD packets_base+0(FP), PACKETS
	MOVD packets_len+8(FP), COUNT
	MOVD ok_base+24(FP), OK
	MOVD ZR, NEXT
	MOVD ZR, R5
	MOVD ZR, R9
	MOVD ZR, R13
	MOVD $-1, R7
	MOVD $-1, R11
	MOVD $-1, R15

lane0:
	CBNZ R5, lane1
	DELIVER(R6, R7, judge0, free0)
	CMP  NEXT, COUNT
	BEQ  lane1
	TAKE(R4, R5, R6, R7, lane0, runt0, odd0, words0)

lane1:
	CBNZ R9, lane2
	DELIVER(R10, R11, judge1, free1)
	CMP  NEXT, COUNT
	BEQ  lane2
	TAKE(R8, R9, R10, R11, lane1, runt1, odd1, words1)

lane2:
	CBNZ R13, run
	DELIVER(R14, R15, judge2, free2)
	CMP  NEXT, COUNT
	BEQ  drain
	TAKE(R12, R13, R14, R15, lane2, runt2, odd2, words2)

drain:
	SHADOW(R12, R13, R4, R5)
	SHADOW(R12, R13, R8, R9)
	CBNZ R13, run
	RET

run:
	SHADOW(R4, R5, R12, R13)
	SHADOW(R8, R9, R12, R13)
	CMP    R5, R9
	CSEL   LO, R9, R5, R16
	CMP    R16, R13
	CSEL   LO, R13, R16, R16
	SUB    R16, R5
	SUB    R16, R9
	SUB    R16, R13
	TBZ    $3, R16, pairs
	MOVD.P 8(R4), R19
	MOVD.P 8(R8), R21
	MOVD.P 8(R12), R23
	STEP(R19, R21, R23)
	SUBS   $8, R16
	BEQ    lane0

pairs:
	LDP.P 16(R4), (R19, R20)
	LDP.P 16(R8), (R21, R22)
	LDP.P 16(R12), (R23, R24)
	STEP(R19, R21, R23)
	STEP(R20, R22, R24)
	SUBS  $16, R16
	BNE   pairs
	B     lane0
