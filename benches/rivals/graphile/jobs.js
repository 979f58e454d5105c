// graphile-worker with its batching on. Each job writes a row. Usage: jobs.js URL JOBS. Prints the seconds for each.
import { Logger, makeWorkerUtils, run } from "graphile-worker";

const [connectionString, jobs] = [process.argv[2], Number(process.argv[3])];
const logger = new Logger(() => () => {});

const utils = await makeWorkerUtils({ connectionString, logger });
await utils.migrate();
/** @param {string} sql */
const query = (sql) => utils.withPgClient((client) => client.query(sql));
await query("CREATE TABLE done (job bigint PRIMARY KEY, at timestamptz DEFAULT now())");
await utils.addJobs(Array.from({ length: jobs }, (_, job) => ({ identifier: "work", payload: { job } })));
await query("VACUUM ANALYZE");

let left = jobs;
const worker = { concurrentJobs: 24, maxPoolSize: 25, localQueue: { size: 500 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
const runner = await run({
  connectionString,
  logger,
  preset: { worker },
  taskList: {
    work: async (payload, helpers) => {
      await helpers.query("INSERT INTO done VALUES ($1)", [/** @type {{ job: number }} */ (payload).job]);
      if (--left === 0) void runner.stop();
    },
  },
});
await runner.promise;
console.log((await query("SELECT extract(epoch FROM max(at) - min(at)) / count(*) AS each FROM done")).rows[0].each);
await utils.release();
