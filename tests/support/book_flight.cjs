// Books a flight with nothing from Airlane but its .proto files.
// node book_flight.cjs PROTOS_FOLDER HOST:PORT FROM_LAT,LON TO_LAT,LON, with the token in AIRLANE_TOKEN.
const grpc = require("@grpc/grpc-js");
const { loadSync } = require("@grpc/proto-loader");

const [protos, address, ...ends] = process.argv.slice(2);
const options = { includeDirs: [protos], defaults: true, enums: String, longs: Number };
const definition = loadSync("airlane/v1/uss.proto", options);
const { UssService } = grpc.loadPackageDefinition(definition).airlane.v1;
const uss = new UssService(address, grpc.credentials.createInsecure());
const metadata = new grpc.Metadata();
metadata.set("authorization", `Bearer ${process.env.AIRLANE_TOKEN}`);

const groups = ends.map((end) => {
  const [lat, lon] = end.split(",").map(Number);
  return { waypoints: [{ lat, lon }] };
});
uss.computePath({ request: { id: "from-node", groups } }, metadata, { deadline: Date.now() + 30000 }, (error, answer) => {
  if (error) throw error;
  console.log(JSON.stringify(answer));
  uss.close();
});
