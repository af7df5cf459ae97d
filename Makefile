SCRIPTS = $(shell grep -rlE '^.!.*\b(ba)?sh$$' tools .ci cluster-configs fuzz/instrument)

BENCH_DIR = /var/tmp

.PHONY: build test lint demo bench

build:
	@tools/setup demo
	cargo build --workspace --release --locked

test:
	@tools/setup test
	tools/test

lint:
	@tools/setup lint
	cargo fmt --all --check
	cargo fmt --manifest-path erasure/contest/Cargo.toml --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	shellcheck $(SCRIPTS)

demo: build
	tools/demo

# As root, on an idle machine. BENCH_DIR is on the drive to measure.
bench: build
	tools/benchmark $(BENCH_DIR) >target/performance.json
	tools/benchmark-report target/performance.json docs
