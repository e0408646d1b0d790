"""An earlier import path of `engine.segment`. Nothing in dbsmooth uses it."""

from dbs_service.engine.segment import Segment, SegmentState

Life, LifeState = Segment, SegmentState
