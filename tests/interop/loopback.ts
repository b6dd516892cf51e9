// Preloaded into a server that calls `listen(port, callback)`, which would listen on every interface.
import { Server } from "node:http";
import { Server as NetServer } from "node:net";

Server.prototype.listen = function (this: Server, port: unknown, callback: unknown) {
  NetServer.prototype.listen.call(this, { port: Number(port), host: "127.0.0.1" }, callback as () => void);
  return this;
} as Server["listen"];
