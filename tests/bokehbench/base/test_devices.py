import platform

from bokehbench.base.devices import _processor


def test_processors_that_share_a_name_are_told_apart():
    info = "cpu family\t: {}\nmodel\t\t: 1\nmodel name\t: AMD EPYC\n"
    assert [_processor(info.format(family) * 2) for family in (23, 25)] == ["AMD EPYC 23/1", "AMD EPYC 25/1"]


def test_processor_that_says_nothing_is_named_by_its_architecture():
    assert _processor("processor\t: 0\nCPU part\t: 0xd0c\n") == platform.machine()
