// The kernel's Python interface. It is built once for each instruction set.
//
// Samples arrive as addresses, since NumPy's protocols know neither bfloat16 nor ragged rows.
// compiled.py is the only caller, and keeps the arrays alive.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <deque>
#include <mutex>

#include "count.hpp"
#include "groups.hpp"
#include "prefixes.hpp"
#include "rows.hpp"
#include "select.hpp"
#include "sweep.hpp"
#include "weigh.hpp"

namespace nb = nanobind;
using namespace qls;

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Integers = Array<const int64_t>;
// Kind, item size, infinity's bits, absolute; address, stride, offsets, lengths.
using RowsArgument =
    std::tuple<char, size_t, int64_t, bool, size_t, std::ptrdiff_t, Integers, Integers>;
// Pieces, actions; and the outputs: cells, kept keys.
template <class Key>
using PlanArgument = std::tuple<Integers, Array<const std::uint8_t>, Array<int64_t>, Array<Key>>;
// NaNs, kept keys, and each tie's key and count in turn; and the bytes of the segments.
using SweepResult = std::tuple<size_t, size_t, std::vector<int64_t>, nb::bytes>;

constexpr size_t TILE = 1 << 13;
constexpr size_t ALL_BINS = 1 << 20;     // The keys that the bins of all threads and rows may hold.
constexpr size_t THREAD_FROM = 1 << 17;  // Values that repay starting a thread.

template <class T>
std::span<T> span_of(const Array<T>& array) {
  return {array.data(), array.size()};
}

Rows rows_of(const RowsArgument& given) {
  const auto& [kind, size, infinity, absolute, address, stride, offsets, lengths] = given;
  return {{kind, size, infinity, absolute},
          reinterpret_cast<const char*>(address),
          stride,
          span_of(offsets),
          span_of(lengths)};
}

template <class Key>
Grid<Key> grid_of(const Integers& pieces) {
  return Grid<Key>({reinterpret_cast<const Piece*>(pieces.data()), pieces.shape(0)});
}

size_t worth(size_t threads, size_t values) {
  return std::clamp<size_t>(values / THREAD_FROM, 1, threads);
}

size_t total_length(const Rows& rows) {
  return std::accumulate(rows.lengths.begin(), rows.lengths.end(), size_t{0});
}

template <class Key>
std::vector<std::array<int64_t, 3>> plan(Array<const Key> sample, size_t cells) {
  std::vector<std::array<int64_t, 3>> found;
  for (const Piece& piece : Planner<Key>(span_of(sample), cells).pieces())
    found.push_back({piece.start, piece.shift, piece.cells});
  return found;
}

// Sweeps some tiles of rows that have one length, each row by its own plan.
template <class Key>
std::vector<SweepResult> sweep(const RowsArgument& given,
                               const std::vector<PlanArgument<Key>>& plans, Integers tiles,
                               size_t threads) {
  const Rows rows = rows_of(given);
  const size_t length = rows.lengths[0], step = 8;
  std::vector<Grid<Key>> grids;
  std::deque<Collection<Key>> collections;
  for (const auto& [pieces, actions, cells, kept] : plans) {
    grids.push_back(grid_of<Key>(pieces));
    collections.emplace_back(span_of(kept));
  }
  std::vector<size_t> nans(plans.size());
  std::vector<std::vector<int64_t>> pairs(plans.size());
  std::atomic<size_t> next = 0;
  std::mutex merging;
  threads = worth(threads, tiles.size() * TILE * rows.size());
  const size_t bin_room = std::min(Bins<Key>::USUAL_ROOM, ALL_BINS / (threads * rows.size()));
  in_parallel(threads, [&](size_t) {
    std::deque<Sweep<Key>> sweeps;
    for (size_t row = 0; row < rows.size(); ++row)
      sweeps.emplace_back(rows.reader<Key>(row), grids[row], std::get<1>(plans[row]).data(),
                          collections[row], bin_room);
    for (size_t first; (first = next.fetch_add(step)) < tiles.size();)
      for (size_t at = first; at < std::min(first + step, tiles.size()); ++at) {
        const size_t start = tiles.data()[at] * TILE,
                     following = tiles.data()[std::min(at + 1, tiles.size() - 1)] * TILE;
        for (auto& one : sweeps) one.take(start, std::min(start + TILE, length), following);
      }
    const std::lock_guard lock(merging);
    for (size_t row = 0; row < rows.size(); ++row) {
      std::vector<typename Sweep<Key>::Tie> ties;
      nans[row] += sweeps[row].finish(std::get<2>(plans[row]).data(), ties);
      for (const auto& tie : ties) pairs[row].insert(pairs[row].end(), {tie.key, tie.count});
    }
  });
  const nb::gil_scoped_acquire locked;
  std::vector<SweepResult> results;
  for (size_t row = 0; row < rows.size(); ++row) {
    const auto segments = std::as_bytes(collections[row].segments());
    results.emplace_back(nans[row], collections[row].size(), std::move(pairs[row]),
                         nb::bytes(segments.data(), segments.size()));
  }
  return results;
}

// `ranks` has one row for each sample, or one for all.
template <class Key>
size_t select_rows(const RowsArgument& given, Integers ranks, Array<Key> out, Array<int64_t> nans,
                   Array<uint16_t> notes, size_t threads) {
  const Rows rows = rows_of(given);
  const size_t width = ranks.shape(ranks.ndim() - 1), pitch = ranks.size() > width ? width : 0;
  threads = worth(threads, total_length(rows));
  // A long row is shared among the threads, since its notes are too large for each to have some.
  const bool few =
      rows.size() < threads ||
      std::ranges::any_of(rows.lengths, [](int64_t length) { return length > 1 << 21; });
  for_each_row<Key, Selector<Key>>(
      rows, few ? 1 : threads, [&](auto& selector, size_t row, const auto& reader) {
        const size_t length = rows.lengths[row];
        if (few) selector.borrow(span_of(notes));
        nans.data()[row] =
            selector.select(reader, length, {ranks.data() + row * pitch, width},
                            out.data() + row * width, few ? worth(threads, length) : 1);
      });
  return std::accumulate(nans.data(), nans.data() + nans.size(), size_t{0});
}

// The same for one column of floats, with less to pass. It answers in values, unless one is NaN.
template <class Key, class Float>
bool select_column(nb::ndarray<const Float, nb::ndim<1>, nb::device::cpu> column, Integers ranks,
                   Array<Float> out, Array<uint16_t> notes, size_t threads) {
  thread_local Selector<Key> lasting;  // Short samples come in loops, and their grid may do again.
  Selector<Key> passing;
  passing.borrow(span_of(notes));
  const size_t length = column.size();
  const Key infinity = std::bit_cast<Key>(std::numeric_limits<Float>::infinity());
  const Reader<Key> reader({'f', sizeof(Float), infinity, false},
                           reinterpret_cast<const char*>(column.data()),
                           column.stride(0) * std::ptrdiff_t{sizeof(Float)});
  std::vector<Key> keys(ranks.size());
  Selector<Key>& selector = length < THREAD_FROM / 2 ? lasting : passing;
  const size_t nans =
      selector.select(reader, length, span_of(ranks), keys.data(), worth(threads, length));
  std::ranges::transform(keys, out.data(), [](Key key) {
    return std::bit_cast<Float>(key < 0 ? key ^ HIGHEST<Key> : key);
  });
  return !nans;
}

// Each row has its own sorted cuts, and one more count than cuts.
template <class Key>
void count_rows(const RowsArgument& given, Array<const Key> cuts, Array<int64_t> counts,
                size_t threads) {
  const Rows rows = rows_of(given);
  const size_t width = cuts.shape(1);
  for_each_row<Key, int>(
      rows, worth(threads, total_length(rows)), [&](int, size_t row, const auto& reader) {
        count_between<Key>(reader, rows.lengths[row], {cuts.data() + row * width, width},
                           counts.data() + row * (width + 1));
      });
}

template <class Code>
void group(const RowsArgument& given, Array<const Code> codes, Array<int64_t> sizes, size_t out,
           size_t threads) {
  const Rows rows = rows_of(given);
  const size_t size = rows.format.size;
  const auto sort = size == 8   ? sort_by_group<int64_t, Code>
                    : size == 4 ? sort_by_group<int32_t, Code>
                    : size == 2 ? sort_by_group<uint16_t, Code>
                                : sort_by_group<char, Code>;
  // A thread's counts must not outweigh its share of the values.
  threads = std::min(worth(threads, codes.size()), codes.size() / (16 * sizes.size() + 1) + 1);
  sort(rows.data, rows.stride, span_of(codes), span_of(sizes), reinterpret_cast<char*>(out),
       threads);
}

// Returns the shift, the extremes, their counts and the number of NaNs.
template <class Value>
auto count_prefixes(nb::ndarray<const Value, nb::ndim<1>, nb::device::cpu> column, double center,
                    Array<double> values, Array<int64_t> counts) {
  thread_local PrefixCounter counter;  // Groups come in loops, and a table is slow to make.
  counter.start(counts.size(), center);
  counter.add<Value>(reinterpret_cast<const char*>(column.data()),
                     column.stride(0) * std::ptrdiff_t{sizeof(Value)}, column.size());
  const auto [low, high, lows, highs, nans] = counter.extremes;
  const int shift = counter.finish({span_of(values), span_of(counts)});
  return std::tuple(shift, low, high, lows, highs, nans);
}

int merge_prefixes(Array<const double> values, Integers counts, Array<const double> other_values,
                   Integers other_counts, int shift, Array<double> new_values,
                   Array<int64_t> new_counts) {
  return merge_cells({span_of(values), span_of(counts)},
                     {span_of(other_values), span_of(other_counts)}, shift,
                     {span_of(new_values), span_of(new_counts)});
}

template <class... Values>
void define_prefixes(nb::module_ module) {
  const nb::call_guard<nb::gil_scoped_release> unlocked;
  (module.def("count_prefixes", count_prefixes<Values>, unlocked), ...);
  module.def("merge_prefixes", merge_prefixes);
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> found;
#if defined(__x86_64__) && defined(__GNUC__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2") &&
                    __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512cd"))
    found.push_back("avx512");
  if (avx2) found.push_back("avx2");
#endif
  found.push_back("baseline");
  return found;
}

template <class Key, class Weight>
void define_weighted(nb::module_ module) {
  const nb::call_guard<nb::gil_scoped_release> unlocked;
  using Weights = Array<const Weight>;
  module.def(
      "weigh_cells",
      [](const RowsArgument& row, Weights weights, Integers pieces,
         Array<const std::uint8_t> actions, Array<Weight> sums, Array<int64_t> kept) {
        return weigh_cells(rows_of(row).reader<Key>(0), span_of(weights), grid_of<Key>(pieces),
                           actions.data(), sums.data(), kept.data());
      },
      unlocked);
  module.def(
      "weigh_between",
      [](const RowsArgument& row, Weights weights, Array<const Key> cuts, Array<Weight> sums) {
        weigh_between(rows_of(row).reader<Key>(0), span_of(weights), span_of(cuts), sums.data());
      },
      unlocked);
}

template <class Key>
void define(nb::module_ module) {
  const nb::call_guard<nb::gil_scoped_release> unlocked;
  module.def("plan", plan<Key>, unlocked);
  module.def("sweep", sweep<Key>, unlocked);
  module.def("select_rows", select_rows<Key>, unlocked);
  module.def("select_column",
             select_column<Key, std::conditional_t<sizeof(Key) == 8, double, float>>, unlocked);
  module.def("count_rows", count_rows<Key>, unlocked);
  define_weighted<Key, int64_t>(module);
  define_weighted<Key, double>(module);
}

#define QLS_DEFINE_MODULE(name) NB_MODULE(name, module)
QLS_DEFINE_MODULE(QLS_MODULE) {
  define<int32_t>(module.def_submodule("narrow"));
  define<int64_t>(module.def_submodule("wide"));
  define_prefixes<double, float, int64_t>(module);
  module.def("group", group<int32_t>, nb::call_guard<nb::gil_scoped_release>());
  module.def("group", group<int64_t>, nb::call_guard<nb::gil_scoped_release>());
  module.def(
      "join",
      [](const RowsArgument& rows, size_t out) {
        join(rows_of(rows), reinterpret_cast<char*>(out));
      },
      nb::call_guard<nb::gil_scoped_release>());
  module.def("instruction_sets", instruction_sets);
  module.def("call_with_subnormals", [](nb::callable function) {
  // XLA's threads flush subnormals to zero, which would change conversions and NumPy's sort.
#if defined(__x86_64__) && defined(__GNUC__)
    struct Restore {
      unsigned state = __builtin_ia32_stmxcsr();
      ~Restore() { __builtin_ia32_ldmxcsr(state); }
    } restore;
    __builtin_ia32_ldmxcsr(restore.state & ~0x8040u);
#elif defined(__aarch64__) && defined(__GNUC__)
    struct Restore {
      uint64_t state;
      Restore() { asm volatile("mrs %0, fpcr" : "=r"(state)); }
      ~Restore() { asm volatile("msr fpcr, %0" : : "r"(state)); }
    } restore;
    asm volatile("msr fpcr, %0" : : "r"(restore.state & ~(uint64_t{1} << 24)));
#endif
    function();
  });
  module.attr("TILE") = TILE;
  module.attr("BLOCK") = BLOCK;
}
