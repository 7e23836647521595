"""The program that advances chains, compiled once and kept between processes."""
