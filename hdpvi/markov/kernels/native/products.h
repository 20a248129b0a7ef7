// The sum of v v^T over the rows v of each label, which is a sampler's statistics. A run of one label is one matrix
// product. Like vectors.h, this is included once for each width of register.

template <class Real>
void work(const Labelled<Real>& in, const Totals& out, Arena& arena, Tasks& tasks, int64_t task) {
  const int64_t size = in.num_inputs, width = (size + kWidth<Real> - 1) / kWidth<Real> * kWidth<Real>;
  const Strided<Real> run{arena.zeros<Real>(kTile * width), width}, product{arena.take<Real>(size * width), width};
  double* sums = arena.take<double>(in.num_labels * size * width);
  for (; task >= 0; task = tasks.next()) {
    std::fill_n(sums, in.num_labels * size * width, 0.0);
    const int64_t stop = std::min((task + 1) * in.rows_per_task, in.num_rows);
    for (int64_t row = task * in.rows_per_task; row < stop;) {
      const int64_t label = in.labels[row];
      int64_t count = 0;
      for (; row < stop && count < kTile && in.labels[row] == label; ++row, ++count) {
        copy_row(in.inputs + row * size, size, &run.at(count, 0));
      }
      if (label < 0 || label >= in.num_labels) continue;
      multiply<SumProduct>(run.transposed(), run, product, size, count, width);
      add(sums + label * size * width, product.data, size * width);
    }
    int64_t place = task * in.num_labels * size * (size + 1) / 2;
    for (int64_t i = 0; i < in.num_labels * size; ++i) {
      for (int64_t j = i % size; j < size; ++j) out.set(place++, sums[i * width + j]);
    }
  }
}
