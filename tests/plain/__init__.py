"""The papers' equations, written as literally as possible. Tests and benchmarks compare with them."""
