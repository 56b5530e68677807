// What a kernel needs of CUDA, on the host. Each thread of a block is a coroutine that runs from one
// barrier to the next. Their order is reversed at every barrier, and shared memory is never reset,
// so that a missing barrier changes the result.
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)
#define READ(entry) (++entries_read, (entry))

static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static long long entries_read;
static jmp_buf scheduler, suspended[1024];
static bool has_ended[1024];
static char stacks[1024][1 << 14];
static void** arguments;

static long long __double_as_longlong(double number) {
  long long bits;
  memcpy(&bits, &number, 8);
  return bits;
}
static double __longlong_as_double(long long bits) {
  double number;
  memcpy(&number, &bits, 8);
  return number;
}
static void atomicAdd(double* sum, double term) { *sum += term; }
static void atomicMax(unsigned long long* most, unsigned long long other) {
  if (other > *most) *most = other;
}
static void __syncthreads() {
  if (!_setjmp(suspended[threadIdx.x])) _longjmp(scheduler, 1);
}

// Defined after the kernel, which it calls with `arguments`.
static void call_kernel();

static void run_thread() {
  for (;;) {
    __syncthreads();
    call_kernel();
    has_ended[threadIdx.x] = true;
  }
}

// It returns the entries read, or -1 if some threads ended while others waited at a barrier.
extern "C" long long launch(unsigned blocks, unsigned threads, void** given) {
  static ucontext_t context;
  static unsigned turn, ended, phase;
  arguments = given, gridDim.x = blocks, entries_read = 0;
  for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) {
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[threadIdx.x], context.uc_stack.ss_size = sizeof stacks[0];
    makecontext(&context, run_thread, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
  }
  for (blockIdx.x = blocks; blockIdx.x--;) {
    memset(has_ended, 0, sizeof has_ended);
    for (ended = 0; !ended; ++phase) {
      for (turn = 0; turn < threads; ++turn) {
        threadIdx.x = phase % 2 ? turn : threads - 1 - turn;
        if (!_setjmp(scheduler)) _longjmp(suspended[threadIdx.x], 1);
        ended += has_ended[threadIdx.x];
      }
    }
    if (ended < threads) return -1;
  }
  return entries_read;
}
