// Drives the bridge with node-opcua, which shares no code with it. Prints what it saw as JSON.
// Usage: node client.cjs URL FOLDER [POLICY USER PASSWORD]
const ua = require("node-opcua-client");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");

const [url, folder, policy, userName, password] = process.argv.slice(2);

async function main() {
  const client = ua.OPCUAClient.create({
    applicationName: "interop",
    securityMode: policy ? "SignAndEncrypt" : "None",
    securityPolicy: policy ?? "None",
    connectionStrategy: { maxRetry: 0 },
    clientCertificateManager: new OPCUACertificateManager({
      rootFolder: folder,
      automaticallyAcceptUnknownCertificate: true,
    }),
  });
  await client.connect(url);
  const session = await client.createSession(userName && { type: ua.UserTokenType.UserName, userName, password });
  const read = (name) => session.read({ nodeId: `ns=2;s=${name}`, attributeId: ua.AttributeIds.Value });
  const write = async (name, dataType, value) =>
    (await session.write({ nodeId: `ns=2;s=${name}`, attributeId: ua.AttributeIds.Value, value: { value: { dataType, value } } })).name;

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 100, publishingEnabled: true });
  const item = await subscription.monitor({ nodeId: "ns=2;s=right.distance" }, { queueSize: 10 }, ua.TimestampsToReturn.Both);
  const changes = new Set();
  await new Promise((done) => item.on("changed", (data) => changes.add(data.value.value).size >= 3 && done()));

  const path = await session.translateBrowsePath(ua.makeBrowsePath("ObjectsFolder", "/2:Sensors/2:left.2:distance"));
  const distance = await read("left.distance");
  const seen = {
    path: path.targets[0].targetId.toString(),
    sensors: (await session.browse("ns=2;s=/Sensors")).references.map((each) => each.browseName.name),
    distance: [distance.value.value, distance.statusCode.name, distance.sourceTimestamp !== null],
    unit: (await ua.readUAAnalogItem(session, "ns=2;s=left.distance")).engineeringUnits.unitId,
    choices: (await read("left.averaging.EnumValues")).value.value.map((each) => each.displayName.text),
    wrongType: await write("left.averaging", "Double", 10),
    written: await write("left.averaging", "UInt16", 100),
    taught: (await session.call({ objectId: "ns=2;s=left", methodId: "ns=2;s=left.teach_q2" })).statusCode.name,
    held: [(await read("left.averaging")).value.value, (await read("left.q2_point1")).value.value],
  };
  await session.close();
  await client.disconnect();
  return seen;
}

main().then(
  (seen) => { console.log(`\n${JSON.stringify(seen)}`); process.exit(0); },
  (error) => { console.log(`\n${JSON.stringify({ error: error.message })}`); process.exit(0); },
);
