// Sends a file through a damaging channel and takes it out again, knowing only the .proto files.
//
// Start `bitmend serve`, then run: npm install && node send-and-receive.js IN OUT [HOST:PORT]

import { createReadStream, createWriteStream } from "node:fs";
import { rename, rm } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [input, output, address = "127.0.0.1:50051"] = process.argv.slice(2);
if (!output) {
  console.error("usage: node send-and-receive.js IN OUT [HOST:PORT]");
  process.exit(2);
}

const definitions = protoLoader.loadSync("bitmend/v1/channel.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  longs: Number,
  enums: String,
  defaults: true,
  oneofs: true,
});
const { ChannelService } = grpc.loadPackageDefinition(definitions).bitmend.v1;
const client = new ChannelService(address, grpc.credentials.createInsecure(), {
  "grpc.enable_http_proxy": 0,
});

const name = `node-${process.pid}`;
const metadata = new grpc.Metadata();
metadata.set("bitmend-name", name); // lets a balancer find the channel's server
if (process.env.BITMEND_TOKEN) metadata.set("authorization", `Bearer ${process.env.BITMEND_TOKEN}`);

const call = (method, request) => promisify(client[method]).call(client, request, metadata);

async function* requests() {
  yield { name };
  for await (const chunk of createReadStream(input)) yield { payloads: [chunk] };
  yield { end: true }; // without this, the file counts as cut off
}

function send() {
  return new Promise((resolve, reject) => {
    const stream = client.Send(metadata, (error, summary) => (error ? reject(error) : resolve(summary)));
    pipeline(requests, stream).catch(reject);
  });
}

async function* received() {
  const stream = client.Receive({ name }, metadata);
  stream.on("error", () => {}); // our own cancel, below, arrives as one
  try {
    for await (const { channelUid, envelopes } of stream) {
      for (const { index, delivery, fileEnd } of envelopes) {
        if (fileEnd) {
          if (!fileEnd.complete) throw new Error("the sender was cut off");
          await call("Acknowledge", { name, channelUid, throughIndex: index });
          console.log(`${fileEnd.report.outcome}: ${fileEnd.report.blocks.corrected} blocks corrected`);
          return;
        }
        // Damaged bytes come in another field, `damagedPayload`.
        if (delivery.content !== "payload") throw new Error(delivery.report.outcome);
        yield delivery.payload;
      }
      // Until this, the channel keeps the messages, and a full channel holds the sender back.
      if (envelopes.length) {
        await call("Acknowledge", { name, channelUid, throughIndex: envelopes.at(-1).index });
      }
    }
    throw new Error("the stream ended before the file did");
  } finally {
    stream.cancel();
  }
}

const partial = `${output}.${process.pid}.partial`;
await call("CreateChannel", {
  channel: { name, reliable: true, faults: { text: "ber 1e-4 loss 1% seed 1" } },
});
try {
  await Promise.all([send(), pipeline(received, createWriteStream(partial))]);
  await rename(partial, output);
} finally {
  await call("DeleteChannel", { name });
  await rm(partial, { force: true });
  client.close();
}
