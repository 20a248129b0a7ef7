// Forward filtering, and then smoothing or tracing back, for a group of lanes that advance together. Like vectors.h,
// this is included once for each width of register.
//
// Rows of states are padded to whole vectors. Steps are cut into blocks, whose messages are kept, and those into tiles,
// whose likelihoods and sums are matrix products. The backward pass filters each earlier block again from the message
// that entered it, so memory does not grow with the length.

constexpr int64_t kGroup = 4;             // lanes at most: the rows of a product's tile
constexpr int64_t kTile = 128;            // steps: short enough to sum in float32, and to stay in the cache
constexpr int64_t kBlockBytes = 8 << 20;  // for a thread; fewer than eight tasks share eight times this
constexpr int64_t kRescaling = 16;        // steps from one exact scaling of the backward message to the next
constexpr int64_t kLookAhead = 4;         // steps

template <class Ring, class Real>
class Filter {
 protected:
  using Matrix = Strided<Real>;
  static constexpr int64_t kStep = kWidth<Real>;
  static constexpr bool kSums = std::is_same_v<Ring, SumProduct>;

  Filter(const Chains<Real>& chains, Arena& arena) : in(chains) {
    states = in.num_states;
    while (states > 1 && !in.active[states - 1]) --states;
    width = (states + kStep - 1) / kStep * kStep;
    const int64_t group = std::min(kGroup, in.lanes_per_task);
    const int64_t bytes = kBlockBytes * std::max<int64_t>(8 / in.num_tasks(), 1);
    const int64_t tiles = bytes / (2 * sizeof(Real) * group * width * kTile);
    block = std::min(std::max<int64_t>(tiles, 1) * kTile, in.num_steps);
    lane_stride = (block + 2) * width;

    initial = padded(arena, {in.initial, 0}, 1).data;
    transitions = padded(arena, {in.transitions, in.num_states}, states);
    columns = padded(arena, {in.transitions, 1, in.num_states}, states);
    coefficients = padded(arena, {in.coefficients, 1, in.num_features}, in.num_features);
    is_active = arena.zeros<Real>(width);
    std::copy_n(in.active, states, is_active);
    messages = arena.take<Real>(group * lane_stride);
    likelihoods = arena.take<Real>(group * lane_stride);
    inverses = arena.take<Real>(group * (block + 1));
    features = {arena.take<Real>(kTile * in.num_features + kStep), in.num_features};
    squared = arena.take<Real>(in.kind == Inputs::kSquared ? kTile * in.num_inputs + kStep : 0);
    entering = arena.take<Real>(group * (width + 1) * (in.num_steps / block + 1));
  }

  // Filter some lanes, and call `retreat(t)` for each step from the last to the first, with its block at hand.
  template <class Retreat>
  void run(int64_t first, int64_t count, Retreat retreat) {
    first_lane = first;
    lanes = count;
    for (steps = in.num_steps; steps > 0 && none_present(steps - 1);) --steps;
    for (int64_t lane = 0; lane < lanes; ++lane) {
      std::fill(in.scales + at(lane, steps), in.scales + at(lane + 1, 0), Real(1));
      std::fill(in.shifts + at(lane, steps), in.shifts + at(lane + 1, 0), Real(0));
      std::fill_n(saved(lane, 0), width + 1, Real(1));
      if (in.forward) std::copy_n(edge(in.forward, first + lane), states, saved(lane, 0));
    }
    for (int64_t start = 0; start < steps; start += block) filter_block(start);
    for (int64_t lane = 0; in.forward && steps && lane < lanes; ++lane) {
      write_edge(message(lane, steps - 1), states, edge(in.forward, first + lane));
    }
    for (int64_t t = steps - 1; t >= 0; --t) {
      if (t < block_start) filter_block(block_start - block);
      if (t - kLookAhead >= block_start) prefetch(t - kLookAhead);
      retreat(t);
    }
  }

  int64_t at(int64_t lane, int64_t t) const { return (first_lane + lane) * in.num_steps + t; }
  bool present(int64_t place) const { return in.rows[place] >= 0 && in.rows[place] < in.num_rows; }
  Real* edge(Real* edges, int64_t lane) const { return edges + lane * in.num_states; }
  void write_edge(const Real* from, int64_t count, Real* to) const {
    std::fill(std::copy_n(from, count, to), to + in.num_states, Real(0));
  }
  // p(z_t, x_t | earlier rows) up to the shift. Step t - 1 may be the one before the block.
  Real* message(int64_t lane, int64_t t) const { return messages + lane * lane_stride + (t - block_start + 1) * width; }
  Real& inverse(int64_t lane, int64_t t) const { return inverses[lane * (block + 1) + t - block_start + 1]; }
  Real* likelihood(int64_t lane, int64_t t) const { return likelihoods + lane * lane_stride + (t - block_start) * width; }

  // The features of a tile's steps, into `features`.
  void expand(int64_t lane, int64_t start, int64_t count) {
    if (in.kind == Inputs::kFeatures) return gather(lane, start, count, features);
    const int64_t size = in.num_inputs;
    gather(lane, start, count, {squared, size});
    Real* out = features.data;
    for (const Real* v = squared; v < squared + count * size; v += size) {
      for (int64_t i = 0; i < size; out += size - i, ++i) {
        // A vector may run past the end of this row of the triangle. The next row overwrites that.
        for (int64_t j = i; j < size; j += kStep) store(out + j - i, v[i] * load(v + j));
      }
    }
  }

  const Chains<Real> in;
  int64_t states, width;  // up to the last active state; and padded to whole vectors
  int64_t first_lane = 0, lanes = 0, steps = 0;
  int64_t block, block_start = 0, lane_stride;
  Matrix transitions, columns, features;

 private:
  Matrix padded(Arena& arena, Strided<const Real> source, int64_t count) const {
    const Matrix result{arena.take<Real>(count * width), width};
    for (int64_t i = 0; i < count; ++i) {
      for (int64_t k = 0; k < width; ++k) result.at(i, k) = k < states ? source.at(i, k) : Real(Ring::kZero);
    }
    return result;
  }

  bool none_present(int64_t t) const {
    for (int64_t lane = 0; lane < lanes; ++lane) {
      if (present(at(lane, t))) return false;
    }
    return true;
  }

  // Processors do not foresee a walk backward through several arrays.
  INLINED void prefetch(int64_t t) const {
    for (int64_t lane = 0; lane < lanes; ++lane) {
      prefetch_row(message(lane, t), width);
      if (kSums) prefetch_row(likelihood(lane, t), width);
    }
  }

  // The message that enters a block, and then its inverse scale.
  Real* saved(int64_t lane, int64_t start) const { return entering + (start / block * lanes + lane) * (width + 1); }

  void gather(int64_t lane, int64_t start, int64_t count, Matrix out) const {
    const int64_t size = std::min(in.num_inputs, out.row_stride);
    for (int64_t i = 0, place = at(lane, start); i < count; ++i, ++place) {
      if (present(place)) {
        copy_row(in.inputs + in.rows[place] * in.num_inputs, size, &out.at(i, 0));
      } else {
        std::fill_n(&out.at(i, 0), size, Real(0));
      }
    }
  }

  // The likelihoods of a tile's steps, each relative to its largest.
  void load_tile(int64_t lane, int64_t start, int64_t count) {
    const Matrix values{likelihood(lane, start), width};
    if (in.kind == Inputs::kLogLikelihoods) {
      gather(lane, start, count, values);
    } else {
      expand(lane, start, count);
      multiply<SumProduct>(features, coefficients, values, count, in.num_features, width);
    }
    Real* shifts = in.shifts + at(lane, start);
    const Vector<Real> impossible = filled(Real(MaxPlus::kZero));
    for (int64_t i = 0; i < count; ++i) {
      Vector<Real> largest = impossible;
      for (int64_t k = 0; k < width; k += kStep) {
        const Vector<Real> value = load(is_active + k) > 0 ? load(&values.at(i, k)) : impossible;
        store(&values.at(i, k), value);
        largest = MaxPlus::plus(value, largest);
      }
      shifts[i] = reduce<MaxPlus, Real>(largest);
    }
    for (int64_t i = 0; i < count; ++i) {
      const Real shift = kSums ? -shifts[i] : MaxPlus::inverse(shifts[i]);  // For sums, NaN marks an impossible step.
      for (int64_t k = 0; k < width; k += kStep) store(&values.at(i, k), load(&values.at(i, k)) + shift);
    }
    if constexpr (kSums) {
      for (Real* value = values.data; value < values.data + count * width; value += kStep) {
        store(value, exponential<Real>(load(value)));
      }
    }
  }

  // message_t = likelihood_t * (message_{t-1} @ transitions) / sum(message_{t-1})
  void advance(int64_t t) {
    multiply<Ring>(Matrix{message(0, t - 1), lane_stride}, transitions, Matrix{message(0, t), lane_stride}, lanes,
                   states, width);
    for (int64_t lane = 0; lane < lanes; ++lane) {
      const int64_t place = at(lane, t);
      Real* joint = message(lane, t);
      const Real previous_inverse = inverse(lane, t - 1);
      if (!present(place)) {
        std::copy_n(message(lane, t - 1), width, joint);
        inverse(lane, t) = previous_inverse;
        in.scales[place] = 1;
        continue;
      }
      const bool starts = in.starts[place];
      const Real* evidence = likelihood(lane, t);
      Vector<Real> total = filled(Real(Ring::kZero));
      for (int64_t k = 0; k < width; k += kStep) {
        const Vector<Real> predicted = starts ? load(initial + k) : Ring::times(load(joint + k), previous_inverse);
        const Vector<Real> value = Ring::times(predicted, load(evidence + k));
        store(joint + k, value);
        total = Ring::plus(total, value);
      }
      in.scales[place] = reduce<Ring, Real>(total);
      inverse(lane, t) = Ring::inverse(in.scales[place]);
    }
  }

  void filter_block(int64_t start) {
    block_start = start;
    const int64_t stop = std::min(start + block, steps);
    for (int64_t lane = 0; lane < lanes; ++lane) {
      std::copy_n(saved(lane, start), width, message(lane, start - 1));
      inverse(lane, start - 1) = saved(lane, start)[width];
    }
    for (int64_t tile = start; tile < stop; tile += kTile) {
      const int64_t count = std::min(kTile, stop - tile);
      for (int64_t lane = 0; lane < lanes; ++lane) load_tile(lane, tile, count);
      for (int64_t t = tile; t < tile + count; ++t) advance(t);
    }
    for (int64_t lane = 0; stop < steps && lane < lanes; ++lane) {
      std::copy_n(message(lane, stop - 1), width, saved(lane, stop));
      saved(lane, stop)[width] = inverse(lane, stop - 1);
    }
  }

  Matrix coefficients;
  Real *initial, *is_active, *messages, *likelihoods, *inverses, *squared, *entering;
};

template <class Real>
class Smoother : Filter<SumProduct, Real> {
  using Base = Filter<SumProduct, Real>;
  using Base::at, Base::in, Base::kStep, Base::lanes, Base::message, Base::states, Base::width;
  using Matrix = Strided<Real>;

 public:
  Smoother(const Chains<Real>& chains, const Smoothing<Real>& outputs, Arena& arena)
      : Base(chains, arena), out(outputs), slot_rows(1 + states + in.num_features) {
    ones = arena.take<Real>(width);
    std::fill_n(ones, width, Real(1));
    ratios = {arena.zeros<Real>(kGroup * width), width};
    backward = {arena.take<Real>(kGroup * width), width};
    marginals = arena.take<Real>(kGroup * (kTile + 1) * width);
    arrivals = arena.take<Real>(kGroup * (kTile + 1) * width);
    product = {arena.take<Real>(std::max(states, in.num_features) * width), width};
    sums = arena.take<double>((out.pooled ? 1 : kGroup) * slot_rows * width);
  }

  void run_task(int64_t task) {
    const int64_t first = task * in.lanes_per_task;
    const int64_t stop = std::min(first + in.lanes_per_task, in.num_lanes);
    for (int64_t group = first; group < stop; group += kGroup) {
      if (group == first || !out.pooled) std::fill_n(sums, (out.pooled ? 1 : kGroup) * slot_rows * width, 0.0);
      const int64_t count = std::min(kGroup, stop - group);
      for (int64_t lane = 0; lane < count; ++lane) {
        const Real* ratio = Base::edge(out.backward, group + lane);
        std::copy_n(ratio, states, &ratios.at(lane, 0));
        ends[lane] = std::count(ratio, ratio + states, Real(0)) == states;
        taken[lane] = 0;
      }
      multiply<SumProduct>(ratios, Base::columns, backward, count, states, width);
      Base::run(group, count, [this](int64_t t) { retreat(t); });
      for (int64_t lane = 0; lane < lanes; ++lane) {
        Base::write_edge(&ratios.at(lane, 0), ends[lane] ? 0 : states, Base::edge(out.backward, group + lane));
        const int64_t padding = at(lane, Base::steps), end = at(lane + 1, 0);
        if (out.marginals) std::fill(out.marginals + padding * in.num_states, out.marginals + end * in.num_states, 0);
        if (out.labels) std::fill(out.labels + padding, out.labels + end, 0);
        if (!out.pooled) write_totals(group + lane, sums_of(lane));
      }
    }
    if (out.pooled) write_totals(task, sums);
  }

 private:
  Real* in_tile(Real* table, int64_t lane, int64_t t) const { return table + (lane * (kTile + 1) + t % kTile) * width; }
  double* sums_of(int64_t lane) const { return sums + (out.pooled ? 0 : lane) * slot_rows * width; }

  // With b_t the backward message, scaled so that sum(message_t * b_t) = 1:
  //   marginal_t = message_t * b_t,   ratio_t = likelihood_t * b_t,   b_{t-1} ~ transitions @ ratio_t,
  //   p(z_{t-1} = i, z_t = j) = message_{t-1}[i] transitions[i, j] ratio_t[j] / sum(message_{t-1}).
  void retreat(int64_t t) {
    for (int64_t lane = 0; lane < lanes; ++lane) {
      const int64_t place = at(lane, t);
      Real* marginal = in_tile(marginals, lane, t);
      Real* arrival = in_tile(arrivals, lane, t);
      if (!Base::present(place)) {  // The ratio stays, and so gives the same backward message again.
        std::fill_n(marginal, width, Real(0));
        std::fill_n(arrival, width, Real(0));
        continue;
      }
      const Real* joint = message(lane, t);
      const Real* evidence = Base::likelihood(lane, t);
      const Real* following = ends[lane] ? ones : &backward.at(lane, 0);
      Real normalizer = Base::inverse(lane, t);  // The forward pass's is right, until rounding piles up.
      if (taken[lane]++ % kRescaling == 0) {
        Vector<Real> total{};
        for (int64_t k = 0; k < width; k += kStep) total += load(joint + k) * load(following + k);
        normalizer = 1 / reduce<SumProduct, Real>(total);
      }
      const Real weight = out.weights[place];
      if (out.marginals) prefetch_row(out.marginals + place * in.num_states, states);
      ends[lane] = in.starts[place];
      const Real link = ends[lane] ? 0 : weight * Base::inverse(lane, t - 1);
      for (int64_t k = 0; k < width; k += kStep) {
        const Vector<Real> scaled = load(following + k) * normalizer, ratio = load(evidence + k) * scaled;
        store(marginal + k, load(joint + k) * scaled * weight);
        store(&ratios.at(lane, k), ratio);
        store(arrival + k, ratio * link);
      }
      if (ends[lane]) add(sums_of(lane), marginal, width);
    }
    multiply<SumProduct>(ratios, Base::columns, backward, lanes, states, width);
    if (t % kTile == 0) {
      for (int64_t lane = 0; lane < lanes; ++lane) finish_tile(lane, t, std::min(kTile, Base::steps - t));
    }
  }

  void finish_tile(int64_t lane, int64_t start, int64_t count) {
    const Matrix tile{in_tile(marginals, lane, start), width};
    const Matrix departures{message(lane, start - 1), width};
    multiply<SumProduct>(departures.transposed(), Matrix{in_tile(arrivals, lane, start), width}, product, states, count,
                         width);
    add(sums_of(lane) + width, product.data, states * width);
    if (in.num_features && !out.marginals) {
      Base::expand(lane, start, count);
      multiply<SumProduct>(Base::features.transposed(), tile, product, in.num_features, count, width);
      add(sums_of(lane) + (1 + states) * width, product.data, in.num_features * width);
    }
    for (int64_t i = 0, place = at(lane, start); i < count; ++i, ++place) {
      const Real* marginal = &tile.at(i, 0);
      if (out.labels) out.labels[place] = std::max_element(marginal, marginal + states) - marginal;
      if (!out.marginals) continue;
      Real* row = out.marginals + place * in.num_states;
      copy_row(marginal, states, row);
      std::fill(row + states, row + in.num_states, Real(0));
    }
  }

  void write_totals(int64_t slot, const double* values) const {
    const int64_t size = in.num_states, rows = 1 + size + in.num_features;
    for (int64_t i = 0; i < rows; ++i) {
      const bool unused = i > states && i <= size;  // the transitions from a state that was left out
      const int64_t row = i > size ? i - (size - states) : i;
      for (int64_t k = 0; k < size; ++k) {
        out.totals.set((slot * rows + i) * size + k, unused || k >= states ? 0 : values[row * width + k]);
      }
    }
  }

  const Smoothing<Real> out;
  const int64_t slot_rows;
  bool ends[kGroup];      // whether the step after the current one starts a sequence, or there is none
  int64_t taken[kGroup];  // steps backward
  Matrix ratios, backward, product;
  Real *ones, *marginals, *arrivals;
  double* sums;
};

// Chooses each state given the one that follows it: a draw under SumProduct, and the best under MaxPlus.
template <class Ring, class Real>
class Tracer : Filter<Ring, Real> {
  using Base = Filter<Ring, Real>;
  using Base::at, Base::in, Base::kStep, Base::lanes, Base::states, Base::width;

 public:
  Tracer(const Chains<Real>& chains, const Tracing<Real>& outputs, Arena& arena)
      : Base(chains, arena), out(outputs), scores(arena.take<Real>(width)) {}

  void run_task(int64_t task) {
    const int64_t first = task * in.lanes_per_task;
    const int64_t stop = std::min(first + in.lanes_per_task, in.num_lanes);
    std::fill(out.states + first * in.num_steps, out.states + stop * in.num_steps, 0);
    for (int64_t group = first; group < stop; group += kGroup) {
      std::fill_n(following, kGroup, kNone);
      Base::run(group, std::min(kGroup, stop - group), [this](int64_t t) { retreat(t); });
    }
  }

 private:
  static constexpr int32_t kNone = -1;

  void retreat(int64_t t) {
    for (int64_t lane = 0; lane < lanes; ++lane) {
      const int64_t place = at(lane, t);
      if (!Base::present(place)) continue;
      const Real* joint = Base::message(lane, t);
      Vector<Real> total = filled(Real(Ring::kZero));
      for (int64_t k = 0; k < width; k += kStep) {
        Vector<Real> score = load(joint + k);
        if (following[lane] != kNone) score = Ring::times(score, load(&Base::columns.at(following[lane], k)));
        store(scores + k, score);
        total = Ring::plus(total, score);
      }
      out.states[place] = choose(reduce<Ring, Real>(total), place);
      following[lane] = in.starts[place] ? kNone : out.states[place];
    }
  }

  int32_t choose(Real total, int64_t place) const {
    if constexpr (std::is_same_v<Ring, MaxPlus>) {
      return std::find(scores, scores + states - 1, total) - scores;
    } else {  // Invert the cumulative sum, never landing on a score of zero.
      Real remaining = out.noise[place] * total;
      int32_t k = 0;
      while (k < states - 1 && (remaining -= scores[k]) >= 0) ++k;
      while (k > 0 && !(scores[k] > 0)) --k;
      return k;
    }
  }

  const Tracing<Real> out;
  Real* scores;
  int32_t following[kGroup];
};

// What a thread does: take tasks until there are none.
template <class Real>
void work(const Chains<Real>& chains, const Smoothing<Real>& out, Arena& arena, Tasks& tasks, int64_t task) {
  for (Smoother<Real> pass(chains, out, arena); task >= 0; task = tasks.next()) pass.run_task(task);
}

template <class Real>
void work(const Chains<Real>& chains, const Tracing<Real>& out, Arena& arena, Tasks& tasks, int64_t task) {
  if (out.noise) {
    for (Tracer<SumProduct, Real> pass(chains, out, arena); task >= 0; task = tasks.next()) pass.run_task(task);
  } else {
    for (Tracer<MaxPlus, Real> pass(chains, out, arena); task >= 0; task = tasks.next()) pass.run_task(task);
  }
}
