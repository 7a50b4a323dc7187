"""Selection in XLA, for arrays that no other kernel can reach."""
