// Create, upsert, query and audit over TLS with an API key, from the .proto files alone.
//
//   npm install
//   ANNSVC_API_KEY=... node client.js HOST:PORT CA_FILE

import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [address, caFile] = process.argv.slice(2);
const key = process.env.ANNSVC_API_KEY;
if (!caFile || !key) {
  console.error("usage: ANNSVC_API_KEY=... node client.js HOST:PORT CA_FILE");
  process.exit(2);
}

const definition = protoLoader.loadSync("annsvc/v1/service.proto", {
  includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
  longs: String, // A JavaScript number would round a 64-bit id.
  defaults: true,
  oneofs: true,
});
const { AnnService } = grpc.loadPackageDefinition(definition).annsvc.v1;
const service = new AnnService(address, grpc.credentials.createSsl(readFileSync(caFile)), {
  "grpc.max_receive_message_length": 64 << 20,
});
const metadata = new grpc.Metadata();
metadata.set("authorization", `Bearer ${key}`);
const call = (method, request) => promisify(service[method]).call(service, request, metadata);

async function resultOf(collection, { job }) {
  for (;;) {
    const answer = await call("GetJob", { collection, jobId: job.id, waitSeconds: 20 });
    if (answer.failure) throw new Error(`${answer.failure.error}: ${answer.failure.message}`);
    if (answer.outcome) return answer[answer.outcome];
  }
}

async function main() {
  const [collection, dim, count] = ["node-example", 32, 2000];
  await call("CreateCollection", { name: collection, dim, metric: "cosine" });

  const values = Float32Array.from({ length: count * dim }, (_, i) => Math.sin(i * i) / (1 + (i % dim)));
  const ids = Array.from({ length: count }, (_, row) => String(900000000000000000n + BigInt(row)));
  await call("Upsert", {
    collection,
    ids: { ints: ids },
    vectors: { dim, packed: Buffer.from(values.buffer) },
    metadata: ids.map((_, row) => JSON.stringify({ row, colour: row % 2 ? "red" : "blue" })),
  });

  const index = await resultOf(collection, await call("Reindex", { collection, targetRecall: 0.9 }));

  const hits = await call("Query", {
    collection,
    vectors: { values: Array.from(values.subarray(7 * dim, 8 * dim)) },
    k: 3,
    where: JSON.stringify({ colour: "red" }),
    includeMetadata: true,
  });
  const nearest = hits.ids.ints.map((id, i) => ({ id, distance: hits.distances[i], ...JSON.parse(hits.metadata[i]) }));

  const { recall, advice } = await resultOf(collection, await call("Audit", { collection }));
  console.log(JSON.stringify({ index: index.summary, nearest, recall, advice }, null, 2));
}

try {
  await main();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  service.close();
}
