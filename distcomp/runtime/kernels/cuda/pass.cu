// `LinearLoss.sums` on a GPU. launching.py puts before this the types Value and Index, the
// constants in capitals, and the device functions loss() and transform().
//
// Each block of threads takes tiles of rows in turn. It reads a tile once, keeping it in shared
// memory while it finds the scores, and then sums the gradients from there. Only what a row has
// beyond `stride` entries is read again.

typedef long long Long;
typedef unsigned long long Bits;

// Where `numbers` has the loss's parameters, the transform's, the centre, the rate, and x.
enum { OF_LOSS = 0, OF_TRANSFORM = PARAMETERS, CENTRE = 2 * PARAMETERS, RATE, X };
// `peaks` has these greatest values, then the centres of two attempts, then the columns' sizes.
enum { LESS_SCORE, SCORE, SLOPE, LESS_TARGET, TARGET, LOSS, CENTRES, SIZES = CENTRES + 2 };
// Beside the columns' sums: the intercept's, the transform's value (or the target), its slope.
enum { EXTRAS = 3 };

// Bits that sort as the numbers do, so that an integer atomicMax finds the greatest. 0 is least.
__device__ inline Bits sortable(double number) {
  const Bits bits = (Bits)__double_as_longlong(number);
  return bits >> 63 ? ~bits : bits | 1ULL << 63;
}

__device__ inline double unsorted(Bits bits) {
  return __longlong_as_double((Long)(bits >> 63 ? bits ^ 1ULL << 63 : ~bits));
}

__device__ inline void raise_to(Bits* peak, double number) {
  if (sortable(number) > *peak) atomicMax(peak, sortable(number));
}

// A null pointer stands for all rows in order, no targets, one group, or equal weights.
extern "C" __global__ void __launch_bounds__(THREADS) fused_pass(
    const Value* features, const Index* columns, const Index* ends, const Long* picked,
    const double* targets, const Long* groups, const double* shares, const double* numbers,
    double* losses, double* partials, double* scattered, Bits* peaks, Long count, Long width,
    int tile_rows, int stride, int slots, int stripes, int finds_centre, int finds_sizes,
    int attempt) {
  __shared__ Value kept[KEPT];
  __shared__ Index kept_columns[SPARSE ? KEPT : 1];
  __shared__ double pieces[THREADS];
  // For each row of the tile: its multiples in the two gradients, and its terms in the extras.
  __shared__ double plain[MOST_ROWS], shaped[MOST_ROWS];
  __shared__ double values[MOST_ROWS], factors[MOST_ROWS], wanted[MOST_ROWS];
  __shared__ int slot_of[MOST_ROWS];

  const int thread = threadIdx.x, lanes = THREADS / tile_rows;
  const int mine = thread / lanes, lane = thread % lanes;
  const double* x = numbers + X;
  auto first_entry = [&](Long row) -> Long {
    const Long place = picked ? picked[row] : row;
    return SPARSE ? (Long)ends[place] : place * width;
  };
  auto entries = [&](Long row) -> Long {
    return SPARSE ? (Long)ends[(picked ? picked[row] : row) + 1] - first_entry(row) : width;
  };

  // 1. The centre. Every block finds the same one, among the losses of the first rows.
  double centre = numbers[CENTRE];
  if (attempt) {
    // Exponentials around that centre may have overflowed. Only then is the pass made again.
    const double largest = unsorted(peaks[LOSS]);
    if (!(numbers[RATE] * (largest - unsorted(peaks[CENTRES])) > HEADROOM)) return;
    centre = largest;
  } else if (finds_centre) {
    if (thread < CENTRE_ROWS && thread < count) {
      const Long first = first_entry(thread), length = entries(thread);
      double score = x[width], slope;
      for (Long k = 0; k < length; ++k) {
        score += (double)features[first + k] * x[SPARSE ? (Long)columns[first + k] : k];
      }
      loss(score, targets ? targets[thread] : 0.0, numbers + OF_LOSS, pieces[thread], slope);
    }
    __syncthreads();
    centre = pieces[0];
    for (int row = 1; row < CENTRE_ROWS && row < count; ++row) {
      if (fabs(pieces[row]) < fabs(centre)) centre = pieces[row];
    }
    __syncthreads();
  }
  if (blockIdx.x == 0 && thread == 0) peaks[CENTRES + attempt] = sortable(centre);

  const Long dense = SPARSE ? 0 : width, span = dense + EXTRAS;
  partials += ((Long)attempt * gridDim.x + blockIdx.x) * stripes * slots * span;
  if (SPARSE) scattered += (Long)attempt * slots * width;
  double greatest[CENTRES];
  for (int k = 0; k < CENTRES; ++k) greatest[k] = unsorted(0);

  for (Long start = (Long)blockIdx.x * tile_rows; start < count;
       start += (Long)gridDim.x * tile_rows) {
    const int rows = count - start < tile_rows ? (int)(count - start) : tile_rows;

    // 2. The scores. Neighbouring threads read neighbouring entries of a row.
    const Long first = mine < rows ? first_entry(start + mine) : 0;
    const Long length = mine < rows ? entries(start + mine) : 0;
    double piece = 0.0;
    for (Long k = lane; k < length; k += lanes) {
      const Value entry = READ(features[first + k]);
      const Long column = SPARSE ? (Long)columns[first + k] : k;
      piece += (double)entry * x[column];
      if (finds_sizes) raise_to(peaks + SIZES + column, fabs((double)entry));
      if (k < stride) {
        kept[mine * stride + k] = entry;
        if (SPARSE) kept_columns[mine * stride + k] = (Index)column;
      }
    }
    pieces[thread] = piece;
    __syncthreads();
    for (int half = lanes / 2; half; half /= 2) {
      if (lane < half) pieces[thread] += pieces[thread + half];
      __syncthreads();
    }

    // 3. Each row's loss and transform, by one thread.
    if (thread < rows) {
      const Long row = start + thread;
      const double score = pieces[thread * lanes] + x[width];
      const double target = targets ? targets[row] : 0.0, share = shares ? shares[row] : 1.0;
      double own, slope, value, factor;
      loss(score, target, numbers + OF_LOSS, own, slope);
      transform(own - centre, target, numbers + OF_TRANSFORM, value, factor);
      losses[row] = own;
      plain[thread] = share * slope;
      shaped[thread] = share * factor * slope;
      values[thread] = share * value;
      factors[thread] = share * factor;
      wanted[thread] = share * target;
      slot_of[thread] = 1 + (groups ? (int)groups[row] : 0);
      const double seen[CENTRES] = {-score, score, fabs(slope), -target, target, own};
      for (int k = 0; k < CENTRES; ++k) greatest[k] = fmax(greatest[k], seen[k]);
    }
    __syncthreads();

    // 4. The sums. A thread adds a column's stripe of rows to sums that no other thread has, so
    // the result does not depend on the order in which threads run.
    for (Long item = thread; item < stripes * span; item += THREADS) {
      const Long column = item % span, extra = column - dense;
      const int stripe = (int)(item / span);
      const double* of_all = extra == 1 ? wanted : plain;
      const double* of_group = extra == 1 ? values : extra == 2 ? factors : shaped;
      double* sums = partials + stripe * slots * span + column;
      double total = 0.0, in_first = 0.0;
      for (int row = stripe; row < rows; row += stripes) {
        double entry = 1.0;
        if (extra < 0 && column < stride) entry = kept[row * stride + column];
        else if (extra < 0) entry = READ(features[first_entry(start + row) + column]);
        total += of_all[row] * entry;
        if (slot_of[row] == 1) in_first += of_group[row] * entry;
        else sums[slot_of[row] * span] += of_group[row] * entry;
      }
      sums[0] += total;
      sums[span] += in_first;
    }
    // Sparse rows meet in few columns, and add to them directly.
    for (Long k = lane; SPARSE && k < length; k += lanes) {
      const double entry = k < stride ? kept[mine * stride + k] : READ(features[first + k]);
      const Long column = (Long)(k < stride ? kept_columns[mine * stride + k] : columns[first + k]);
      atomicAdd(scattered + column, plain[mine] * entry);
      atomicAdd(scattered + slot_of[mine] * width + column, shaped[mine] * entry);
    }
    __syncthreads();
  }
  for (int k = 0; k < CENTRES && !attempt; ++k) {
    if (greatest[k] == greatest[k]) raise_to(peaks + k, greatest[k]);
  }
}
