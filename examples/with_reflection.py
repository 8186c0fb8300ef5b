"""Call `Transmit` with no bitmend code and no .proto file: the server describes its own API.

Start `bitmend serve`, then run: python examples/with_reflection.py [HOST:PORT]
"""

import sys
from typing import Any

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051"

with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
    database = ProtoReflectionDescriptorDatabase(channel)
    print(*database.get_services(), sep="\n")

    service = DescriptorPool(database).FindServiceByName("bitmend.v1.TransportService")
    method = service.methods_by_name["Transmit"]
    request_type: Any = GetMessageClass(method.input_type)
    response_type = GetMessageClass(method.output_type)
    transmit: Any = channel.unary_unary(
        f"/{service.full_name}/{method.name}",
        request_type.SerializeToString,
        response_type.FromString,
    )

    request = request_type(payload=b"hello", options={"faults": {"text": "corrupt 100% seed 1"}})
    delivery = transmit(request, timeout=30).delivery
    print(f"{delivery.payload!r} after {delivery.report.injected.bit_flips} flipped bit")
