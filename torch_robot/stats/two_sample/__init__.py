"""A test of whether two samples differ, whose level holds although some rows are junk."""

from torch_robot.stats.two_sample.testing import TwoSampleTest, two_sample_test

__all__ = ["TwoSampleTest", "two_sample_test"]
