// Follows sweep.cu for double: a launch that reaches every atomic add, for ThreadSanitizer.
int main() {
  constexpr int length = 20000, cells = 64, edge_count = 10000;
  std::vector<double> x(length), kept(length);
  std::vector<u64> edges(edge_count), totals(cells + edge_count + 2);
  for (int i = 0; i < length; ++i) x[i] = i / 100 % 4 * 0.3;
  for (int i = 0; i < edge_count; ++i) {
    const double edge = (i + 0.5) / edge_count;
    memcpy(&edges[i], &edge, sizeof edge);
    edges[i] = to_key(edges[i]);
  }
  static bool open[cells], keep[edge_count + 1];
  memset(open, 1, cells - 1), memset(keep, 1, sizeof keep);
  const double piece[] = {0, cells - 2, cells - 2};
  launch(2, 8, [&] {
    sweep(x.data(), length, 1, 0, piece, 1, open, cells, edges.data(), edge_count, keep,
          totals.data(), kept.data(), length);
  });
  u64 sum = 0;
  for (const u64 count : totals) sum += count;
  return sum != 3 * length;  // Each value is in one cell, in one bucket, and kept.
}
