// The sum of v v^T over the rows v of each label, which is a sampler's statistics. Like vectors.h, this is included
// once for each width of register.

template <class Real>
void work(const Labelled<Real>& in, const Totals& out, Arena& arena, Tasks& tasks, int64_t task) {
  constexpr int64_t kStep = kWidth<double>;
  const int64_t size = in.num_inputs, width = (size + kStep - 1) / kStep * kStep;
  double* sums = arena.take<double>(in.num_labels * size * width);
  double* rows = arena.zeros<double>(kTile * width);
  for (; task >= 0; task = tasks.next()) {
    std::fill_n(sums, in.num_labels * size * width, 0.0);
    const int64_t stop = std::min((task + 1) * in.rows_per_task, in.num_rows);
    for (int64_t start = task * in.rows_per_task; start < stop; start += kTile) {
      const int64_t count = std::min(kTile, stop - start);
      for (int64_t n = 0; n < count; ++n) std::copy_n(in.inputs + (start + n) * size, size, rows + n * width);
      for (int64_t n = 0; n < count; ++n) {
        const int64_t label = in.labels[start + n];
        if (label < 0 || label >= in.num_labels) continue;
        const double* v = rows + n * width;
        double* sum = sums + label * size * width;
        for (int64_t i = 0; i < size; ++i, sum += width) {
          const double factor = v[i];
          for (int64_t j = i / kStep * kStep; j < width; j += kStep) store(sum + j, load(sum + j) + factor * load(v + j));
        }
      }
    }
    int64_t place = task * in.num_labels * size * (size + 1) / 2;
    for (int64_t row = 0; row < in.num_labels * size; ++row) {
      for (int64_t j = row % size; j < size; ++j) out.set(place++, sums[row * width + j]);
    }
  }
}
