// Draws api/v1/overview every second. Names only ever become text nodes, never markup.

const PERIOD_MS = 1000;
const PATIENCE_MS = 10000;
const TONES = {
  healthy: "good", online: "good", info: "good",
  degraded: "warn", returning: "warn", slow: "warn", filling: "warn", draining: "warn",
  drained: "warn", opening: "warn", importing: "warn", warn: "warn",
};
const PROTOCOLS = { nvme_tcp: "NVMe/TCP", iscsi: "iSCSI" };
const STEERING = /[\p{Cc}\p{Bidi_Control}]/gu;

const tone = (state) => TONES[state] ?? "bad";
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const whole = (number) => Math.round(number).toLocaleString("en");
const condition = (disk) => (disk.state === "active" && disk.placement) || disk.state;
const place = (disk) => (disk.node ? `${disk.node}:${disk.path}` : disk.path);

function size(bytes) {
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

function latency(us) {
  if (!Number.isFinite(us)) return "–";
  if (us < 1000) return `${Math.round(us)} µs`;
  return us < 1e6 ? `${+(us / 1e3).toFixed(1)} ms` : `${+(us / 1e6).toFixed(1)} s`;
}

function period(seconds) {
  const units = [[172800, 86400, "days"], [7200, 3600, "h"], [120, 60, "min"]];
  const [, length, name] = units.find(([least]) => seconds >= least) ?? [0, 1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / length)} ${name}`;
}

/** `spec` is a tag and its classes, such as "td.text". */
function element(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const made = document.createElement(tag);
  if (classes.length) made.className = classes.join(" ");
  const spell = (character) => `\\u{${character.codePointAt(0).toString(16)}}`;
  made.append(...children.map((child) => (child instanceof Node ? child : String(child).replace(STEERING, spell))));
  return made;
}

const badge = (state) => element(`span.badge.${tone(state)}`, state.replace("_", "-"));
const text = (words) => element("td.text", words);

function gauge(share, label) {
  const filled = element("span");
  filled.style.width = `${Math.min(100 * share || 0, 100)}%`;
  return element("span", element("span.bar", filled), label);
}

function table(header, rows, ifEmpty) {
  if (!rows.length) return element("p.faint", ifEmpty);
  const cell = (content) => (content.tagName === "TD" ? content : element("td", content));
  const head = header.length ? [element("tr", ...header.map((title) => element("th", title)))] : [];
  return element("table", ...head, ...rows.map((row) => element("tr", ...row.map(cell))));
}

/** Leaves a part alone if its words are the same, so that a selection in it lasts. */
function show(id, ...children) {
  const part = document.getElementById(id);
  if (id === "disks" || part.textContent !== children.map((child) => child.textContent).join("")) {
    part.replaceChildren(...children);
  }
}

/** A column for each second and a row for each doubling of latency, on one scale for all disks. */
function heatMap(seconds, heat, [lowest, highest]) {
  const canvas = element("canvas");
  [canvas.width, canvas.height] = [heat.seconds, highest - lowest + 1];
  const brush = canvas.getContext("2d");
  const colours = { good: "#0a84c9", warn: "#e0a010", bad: "#e0500f" };
  seconds.forEach(({ counts, standing }, index) => {
    const [x, most] = [heat.seconds - seconds.length + index, Math.max(...counts)];
    brush.fillStyle = colours[tone(standing)];
    if (standing !== "healthy") {
      brush.globalAlpha = 0.1;
      brush.fillRect(x, 0, 1, canvas.height);
    }
    counts.forEach((count, bucket) => {
      // The root keeps a tail of a few requests in sight.
      brush.globalAlpha = count && 0.12 + 0.88 * Math.sqrt(count / most);
      brush.fillRect(x, highest - bucket, 1, 1);
    });
  });
  const axis = element("div.axis");
  for (let us = 10; us <= 1e7; us *= 10) {
    const height = (Math.log2(us / heat.lowest_bound_us) + 1 - lowest) / canvas.height;
    if (height < 0 || height > 1) continue;
    axis.appendChild(element("span", latency(us))).style.bottom = `${100 * height}%`;
  }
  canvas.setAttribute("role", "img");
  canvas.ariaLabel = "Latency of the disk's requests, second by second";
  return element("div.heat", axis, canvas);
}

function showDisks({ disks, heat }) {
  const seconds = Object.values(heat.disks).flat();
  const used = [...new Set(seconds.flatMap(({ counts }) => counts.flatMap((count, bucket) => (count ? [bucket] : []))))];
  const range = [Math.min(3, ...used), Math.max(10, ...used) + 1];
  const card = (disk) => {
    const own = heat.disks[disk.id];
    const facts = [`${disk.in_flight} in flight`, `${Math.round(disk.used_percent)}% full`];
    if (own) facts.unshift(`${whole(sum(own.at(-1).counts))} IOPS`);
    const made = element(
      `article.disk.${tone(condition(disk))}`,
      element("h3", element("span.name", `${disk.id} · ${place(disk)}`), badge(condition(disk))),
      own || !disk.node ? heatMap(own ?? [], heat, range) : element("p.faint", "Its own node has its heat map."),
      element("p.faint", facts.join(" · ")),
    );
    Object.assign(made.dataset, { disk: disk.id, condition: condition(disk) });
    return made;
  };
  show("disks", ...disks.map(card));
}

/** What placement weighs: a disk's state, its speed, other processes' load, and its fullness. */
function whyWrites(disk, disks) {
  if (disk.reason) return `${condition(disk)}: ${disk.reason}`;
  if (disk.state === "draining") return "it is being drained";
  if (disk.state === "drained") return "it has been drained";
  const peers = disks.filter((other) => other.tier === disk.tier && condition(other) === "healthy");
  const quickest = Math.min(...peers.map((other) => other.write_estimate_us ?? Infinity));
  const fuller = disk.used_percent - Math.min(...peers.map((other) => other.used_percent));
  const notes = [];
  if (disk.state === "filling") notes.push("it is being filled");
  if (disk.write_estimate_us > 3 * quickest) notes.push(`${(disk.write_estimate_us / quickest).toFixed(1)} times the quickest`);
  if (disk.foreign_in_flight > 2) notes.push(`other processes have ${disk.foreign_in_flight} requests on it`);
  if (fuller > 2) notes.push(`${Math.round(fuller)} points fuller than the emptiest`);
  if (disks.some((other) => other.tier !== disk.tier)) notes.push(`in tier ${disk.tier}`);
  return notes.join("; ") || "level with its peers";
}

function showWrites({ disks }) {
  const row = (disk) => [
    disk.id,
    gauge(disk.write_share_percent / 100, `${Math.round(disk.write_share_percent)}%`),
    latency(disk.write_estimate_us),
    text(whyWrites(disk, disks)),
  ];
  show("writes", table(["Disk", "Share of writes", "Expected", "Why"], disks.map(row)));
}

function showCapacity({ capacity, tiers, can_lose, node }) {
  const row = (name, used, total, verb) => [text(name), gauge(used / total, `${size(used)} of ${size(total)} ${verb}`)];
  const rows = [
    ["Can be written", size(capacity.writable_bytes)],
    ["Disks that can be lost", whole(can_lose.disks)],
    ...(node ? [["Nodes that can be lost", whole(can_lose.nodes)]] : []),
    row("Disks, with every replica", capacity.used_bytes, capacity.total_bytes, "used"),
    ...(tiers.length > 1 ? tiers : []).map((tier) => row(`Tier ${tier.name}`, tier.used_bytes, tier.total_bytes, "used")),
    row("vDisks", capacity.vdisk_used_bytes, capacity.vdisk_size_bytes, "written"),
  ];
  show("capacity", table([], rows));
}

function showRepairs({ unix_seconds, rebuild, rebalance, scrub, disks, vdisks }) {
  const running = Object.entries({ Rebuild: rebuild, Rebalance: rebalance, Scrub: scrub.running }).filter(([, it]) => it);
  const rows = running.map(([name, { done_bytes, total_bytes }]) => [
    name,
    gauge(done_bytes / total_bytes, `${size(done_bytes)} of ${size(total_bytes)}`),
  ]);
  const [bad, mended] = ["bad_blocks", "mended_blocks"].map((key) => sum(disks.map((disk) => disk[key])));
  rows.push(["Groups short of replicas", whole(sum(vdisks.map((vdisk) => vdisk.degraded_groups)))]);
  rows.push(["Bad blocks", `${whole(bad)} found, ${whole(mended)} mended`]);
  const due = scrub.next_due_unix_seconds;
  if (!scrub.running) rows.push(["Next scrub", due ? `in ${period(due - unix_seconds)}` : "none is scheduled"]);
  show("repairs", table([], rows));
}

function showVdisks(now, before) {
  const row = (vdisk) => {
    const earlier = before?.vdisks.find((other) => other.name === vdisk.name)?.io ?? vdisk.io;
    const growth = (...keys) => sum(keys.map((key) => Math.max(vdisk.io[key] - earlier[key], 0)));
    const [requests, seconds] = [growth("reads", "writes"), now.unix_seconds - before?.unix_seconds || 1];
    return [
      text(vdisk.node ? `${vdisk.name} on ${vdisk.node}` : vdisk.name),
      badge(vdisk.state),
      `${size(vdisk.used_bytes)} of ${size(vdisk.size_bytes)}`,
      whole(requests / seconds),
      `${size(growth("read_bytes", "write_bytes") / seconds)}/s`,
      latency(growth("read_time_us", "write_time_us") / requests),
    ];
  };
  const header = ["Name", "State", "Used", "IOPS", "Throughput", "Latency"];
  show("vdisks", table(header, now.vdisks.map(row), "None yet: sidestep vdisk create NAME --size 10G"));
}

function showHosts({ hosts }) {
  const row = (host) => [text(host.name), text(host.vdisk), PROTOCOLS[host.protocol] ?? host.protocol, host.address];
  show("hosts", table(["Name", "vDisk", "Protocol", "Address"], hosts.map(row), "None is attached."));
}

function showEvents({ events }) {
  const row = ({ time, level, message }) => [
    element("td.faint", new Date(time).toLocaleString("sv")),
    element(`td.text.${tone(level)}`, message),
  ];
  show("events", table([], events.map(row), "None."));
}

function showSummary(now) {
  const facts = [`policy ${now.policy}`, `up ${period(now.uptime_seconds)}`, `version ${now.version}`];
  if (now.node) facts.unshift(`node ${now.node}`);
  if (!now.probes.enabled) facts.push("probes off");
  document.title = `Sidestep: ${now.health}`;
  show("health", badge(now.health));
  show("facts", element("span", facts.join(" · ")));
  show("problems", ...now.problems.map((problem) => element("li", problem)));
}

async function refresh(before) {
  let now;
  try {
    const response = await fetch("api/v1/overview", { signal: AbortSignal.timeout(PATIENCE_MS) });
    now = await response.json();
  } catch (error) {
    document.title = "Sidestep: no answer";
    show("health", badge("unreachable"));
    show("problems", element("li", `The daemon does not answer (${error.message}), so all below is old.`));
  }
  setTimeout(refresh, PERIOD_MS, now);
  document.body.classList.toggle("stale", !now);
  if (!now) return;
  for (const part of [showSummary, showDisks, showWrites, showCapacity, showRepairs, showVdisks, showHosts, showEvents]) {
    part(now, before);
  }
}

refresh();
