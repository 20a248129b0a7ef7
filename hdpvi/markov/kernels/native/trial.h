// Small problems that take every pass through every shape of tile, to hold one vector form against another.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <random>
#include <vector>

#include "problem.h"

// `solve(number of tasks, in, out)` runs the form on trial. `results` gets all that it writes.
template <class Real, class Solve>
class Trial {
 public:
  Trial(const Solve& solve, std::vector<double>& results) : solve_(solve), results_(results) {}

  void run() {
    for (int64_t states : {int64_t{3}, kMostStates}) {
      chains(states, Inputs::kLogLikelihoods, states, 0);
      chains(states, Inputs::kFeatures, 5, 5);
      chains(states, Inputs::kSquared, 3, 6);
    }
    products(19);
  }

 private:
  static constexpr int64_t kLanes = 5, kSteps = 18, kRows = kLanes * kSteps, kLanesPerTask = 4, kMostStates = 50;

  // Numbers between 0.1 and 1.1, the same in every trial.
  std::vector<Real> drawn(int64_t count) {
    std::vector<Real> values(count);
    for (Real& value : values) value = Real(0.1 + generator_() / double(generator_.max()));
    return values;
  }

  template <class... Arrays>
  void record(const Arrays&... arrays) {
    (results_.insert(results_.end(), arrays.begin(), arrays.end()), ...);
  }

  void chains(int64_t states, Inputs kind, int64_t width, int64_t features) {
    const auto initial = drawn(states), transitions = drawn(states * states), inputs = drawn(kRows * width);
    const auto coefficients = drawn(states * features), weights = drawn(kRows);
    auto noise = drawn(kRows);
    for (Real& value : noise) value -= Real(0.1);
    bool active[kMostStates], starts[kRows];
    int32_t rows[kRows];
    std::fill_n(active, states, true);
    for (int32_t place = 0; place < kRows; ++place) {
      rows[place] = place < kRows - 2 ? place : -1;
      starts[place] = place % kSteps == 0 || place == 7;
    }
    std::vector<Real> scales(kRows), shifts(kRows), forward(kLanes * states, Real(1) / states);
    std::vector<int32_t> labels(kRows);
    Chains<Real> in{kLanes, kSteps, states, kRows, width, features, kLanesPerTask, kind, initial.data(),
                    transitions.data(), active, inputs.data(), coefficients.data(), rows, starts, scales.data(),
                    shifts.data(), forward.data()};

    for (bool pooled : {false, true}) {
      std::vector<double> totals(kLanes * (1 + states + features) * states);
      std::vector<Real> marginals(kRows * states), backward(kLanes * states);
      solve_(in.num_tasks(), in,
             Smoothing<Real>{weights.data(), pooled, {totals.data(), true}, pooled ? nullptr : marginals.data(),
                             labels.data(), backward.data()});
      record(scales, shifts, forward, totals, marginals, labels, backward);
    }
    in.forward = nullptr;
    for (bool is_sampled : {false, true}) {
      solve_(in.num_tasks(), in, Tracing<Real>{is_sampled ? noise.data() : nullptr, labels.data()});
      record(scales, shifts, labels);
    }
  }

  void products(int64_t width) {
    constexpr int64_t kLabels = 3;
    const auto inputs = drawn(kRows * width);
    int32_t labels[kRows];
    for (int32_t row = 0; row < kRows; ++row) labels[row] = row / 7 % kLabels;
    std::vector<double> totals(kLabels * width * (width + 1) / 2);
    solve_(1, Labelled<Real>{kRows, width, kLabels, kRows, inputs.data(), labels}, Totals{totals.data(), true});
    record(totals);
  }

  const Solve& solve_;
  std::vector<double>& results_;
  std::minstd_rand generator_;
};

// Whether two forms give the same results, to rounding.
template <class Real, class Solve>
bool agree(const Solve& first, const Solve& second) {
  constexpr double kTolerance = sizeof(Real) == 4 ? 1e-4 : 1e-11;
  std::vector<double> found, expected;
  Trial<Real, Solve>(first, found).run();
  Trial<Real, Solve>(second, expected).run();
  return std::equal(found.begin(), found.end(), expected.begin(),
                    [](double a, double b) { return std::abs(a - b) <= kTolerance * (std::abs(b) + 0.01); });
}
