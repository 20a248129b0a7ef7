// What the passes read and write: B lanes of T steps, K states, and N rows of E inputs with F features.
#pragma once

#include <cstdint>

enum class Inputs : int64_t {
  kLogLikelihoods,  // as they are, so E = K
  kFeatures,        // to be multiplied by the coefficients, so E = F
  kSquared,         // v, whose features are the upper triangle of v v^T
};

template <class Real>
struct Chains {
  int64_t num_lanes, num_steps, num_states, num_rows, num_inputs, num_features;
  int64_t lanes_per_task;
  Inputs kind;
  const Real* initial;       // (K,) probabilities for sums, and their logarithms for maxima
  const Real* transitions;   // (K, K) likewise, from row to column
  const bool* active;        // (K,) the other states have a likelihood of zero
  const Real* inputs;        // (N, E)
  const Real* coefficients;  // (K, F)
  const int32_t* rows;       // (B, T) the row at each step, or -1 to skip the step
  const bool* starts;        // (B, T) true where a sequence begins, as at a lane's first row unless it is a piece
  Real* scales;              // (B, T) out: the sum of each step's message
  Real* shifts;              // (B, T) out: the largest of its log-likelihoods
  Real* forward;             // (B, K) the message that enters a lane, summing to one; out: its last. Or null.

  int64_t num_tasks() const { return (num_lanes + lanes_per_task - 1) / lanes_per_task; }
};

// Sums over many steps, in the widest float that JAX has enabled.
struct Totals {
  void* data;
  bool is_double;

  void set(int64_t index, double value) const {
    if (is_double) {
      static_cast<double*>(data)[index] = value;
    } else {
      static_cast<float*>(data)[index] = value;
    }
  }
};

template <class Real>
struct Smoothing {
  const Real* weights;  // (B, T) how much each step counts
  bool pooled;          // whether `totals` has a slot for each task, or one for each lane
  Totals totals;        // (slots, 1 + K + F, K) starts, then counts over transition probabilities, then statistics
  Real* marginals;      // (B, T, K) weighted, or null
  int32_t* labels;      // (B, T) the most probable states, or null
  Real* backward;       // (B, K) the ratio of the step after a lane, or zero at an end; out: that of its first
};

template <class Real>
struct Tracing {
  const Real* noise;  // (B, T) uniform numbers to draw the states with, or null for the most probable path
  int32_t* states;    // (B, T)
};

// For products.h, whose totals are (tasks, L, E (E + 1) / 2).
template <class Real>
struct Labelled {
  int64_t num_rows, num_inputs, num_labels, rows_per_task;
  const Real* inputs;     // (N, E)
  const int32_t* labels;  // (N,) a row is left out unless its label is from 0 to L - 1
};
