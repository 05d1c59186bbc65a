from annsvc.rpc.v1 import collections_pb2 as _collections_pb2
from annsvc.rpc.v1 import jobs_pb2 as _jobs_pb2
from annsvc.rpc.v1 import rows_pb2 as _rows_pb2
from google.protobuf import descriptor as _descriptor
from typing import ClassVar as _ClassVar

DESCRIPTOR: _descriptor.FileDescriptor
