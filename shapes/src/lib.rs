//! Size expressions, constraints, the prover and annotations.
