// Python bindings. selection/cpu.py is the only caller.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "sweep.hpp"

namespace nb = nanobind;

namespace {

template <class T>
using Vector = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

template <class T>
using LaneArguments =
    std::tuple<nb::ndarray<const T, nb::ndim<1>, nb::device::cpu>,          // values
               nb::ndarray<const double, nb::shape<-1, 3>, nb::c_contig>,   // pieces
               Vector<const bool>, Vector<const std::uint64_t>,             // open, edges
               Vector<const bool>, bool,                                    // keep, exact
               Vector<std::int64_t>, Vector<std::int64_t>, Vector<T>>;      // cells, buckets, kept

void require(bool condition, const char* message) {
  if (!condition) throw nb::value_error(message);
}

qls::Isa find_isa(const std::string& name) {
  for (const qls::NamedIsa& candidate : qls::available_isas())
    if (candidate.name == name) return candidate.isa;
  throw nb::value_error("this CPU lacks that instruction set");
}

template <class T>
void fill_lane(qls::Lane<T>& lane, const LaneArguments<T>& arguments) {
  using Real = qls::RealFor<T>;
  const auto& [values, pieces, open, edges, keep, exact, cells, buckets, kept] = arguments;
  double total_width = 0;
  for (std::size_t p = 0; p < pieces.shape(0); ++p) {
    require(pieces(p, 2) >= 0, "a piece has a negative width");
    total_width += pieces(p, 2);
    lane.grid.pieces.push_back({static_cast<Real>(pieces(p, 0)), static_cast<Real>(pieces(p, 1)),
                                static_cast<float>(pieces(p, 2))});
  }
  require(pieces.shape(0) > 0 && total_width + 2 <= static_cast<double>(open.size()) &&
              open.size() < 65536 && cells.size() == open.size(),
          "the grid does not match its cells");
  require(keep.size() == edges.size() + 1 && buckets.size() == keep.size(),
          "the edges do not match their buckets");
  lane.data = values.data();
  lane.stride = values.stride(0);
  lane.grid.nan_cell = static_cast<std::uint32_t>(open.size() - 1);
  lane.open = open.data();
  lane.edges = edges.data();
  lane.edge_count = edges.size();
  lane.keep = keep.data();
  lane.exact = exact;
  lane.cell_counts = cells.data();
  lane.bucket_counts = buckets.data();
  lane.kept = kept.data();
  lane.capacity = kept.size();
}

// Returns, for each lane, how many values the plan wanted to keep.
template <class T>
std::vector<std::size_t> sweep(const std::vector<LaneArguments<T>>& arguments,
                               Vector<const std::int64_t> starts, std::size_t tile_length,
                               std::size_t threads, const std::string& isa_name) {
  const qls::Isa isa = find_isa(isa_name);
  const qls::Tiles tiles{starts.data(), starts.size(), tile_length,
                         std::get<0>(arguments.at(0)).size()};
  std::deque<qls::Lane<T>> lanes;
  for (const LaneArguments<T>& lane : arguments) {
    require(std::get<0>(lane).size() == tiles.lane_length, "the lanes differ in length");
    fill_lane(lanes.emplace_back(), lane);
  }
  bool finished;
  {
    const nb::gil_scoped_release released;
    finished = qls::sweep(lanes, tiles, threads, isa, [] {
      const nb::gil_scoped_acquire acquired;
      return PyErr_CheckSignals() != 0;
    });
  }
  if (!finished) throw nb::python_error();
  std::vector<std::size_t> kept;
  for (const qls::Lane<T>& lane : lanes) kept.push_back(lane.kept_count);
  return kept;
}

}  // namespace

NB_MODULE(_kernel, module) {
  module.def("sweep_f4", sweep<float>);
  module.def("sweep_f8", sweep<double>);
  module.def("sweep_i4", sweep<std::int32_t>);
  module.def("sweep_i8", sweep<std::int64_t>);
  module.def("sweep_u4", sweep<std::uint32_t>);
  module.def("sweep_u8", sweep<std::uint64_t>);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const qls::NamedIsa& isa : qls::available_isas()) names.push_back(isa.name);
    return names;
  });
  module.def("call_with_subnormals", [](nb::callable function) {
    const qls::DefaultFloatEnvironment environment;
    return function();
  });
}
