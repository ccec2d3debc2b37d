// Plays the episodes that animation.py stores in each figure.replay, on two canvases.
"use strict";

const TEACHER = "#5f6368", LEARNED = "#0072b2", SOLID = "#9aa0a6", LIMIT = "#c5221f";
const REST_SECONDS = 1.5;

// Draws in metres, y up, with the given box fitted to the canvas.
function makePen(canvas, [left, bottom, right, top]) {
  const context = canvas.getContext("2d");
  const scale = Math.min(canvas.width / (right - left), canvas.height / (top - bottom));
  const place = ([x, y]) => [
    canvas.width / 2 + (x - (left + right) / 2) * scale,
    canvas.height / 2 - (y - (bottom + top) / 2) * scale,
  ];
  const trace = (points) => {
    context.beginPath();
    for (const point of points) context.lineTo(...place(point));
  };
  context.clearRect(0, 0, canvas.width, canvas.height);
  context.lineJoin = context.lineCap = "round";
  return {
    line(points, colour, width = 2) {
      trace(points);
      Object.assign(context, { strokeStyle: colour, lineWidth: width }).stroke();
    },
    fill(points, colour) {
      trace(points);
      Object.assign(context, { fillStyle: colour }).fill();
    },
    text(point, words) {
      Object.assign(context, { fillStyle: TEACHER, font: "28px sans-serif", textAlign: "center" });
      context.fillText(words, ...place(point));
    },
  };
}

const corners = ([l, b, r, t]) => [[l, b], [r, b], [r, t], [l, t], [l, b]];
const moved = (points, x, y, angle, size = 1) => points.map(([u, v]) => [
  x + size * (u * Math.cos(angle) - v * Math.sin(angle)),
  y + size * (u * Math.sin(angle) + v * Math.cos(angle)),
]);
const circle = Array.from({ length: 49 }, (_, i) => moved([[1, 0]], 0, 0, i * Math.PI / 24)[0]);

// Each takes the poses so far, and `reach`, the furthest from the origin that either episode gets.
const SCENES = {
  car_parking(canvas, sizes, poses, colour) {
    const pen = makePen(canvas, sizes.area), [x, y, heading] = poses.at(-1);
    const [l, w] = sizes.car.map((size) => size / 2);
    pen.fill(corners(sizes.garage), "#d9efdc");
    for (const box of sizes.solids) pen.fill(corners(box), SOLID);
    pen.line(corners(sizes.area), TEACHER, 4);
    pen.line(poses, SOLID);
    pen.fill(moved(corners([-l, -w, l, w]), x, y, heading), colour);
    pen.fill(moved([[0.9 * l, 0], [l / 2, w / 2], [l / 2, -w / 2]], x, y, heading), "#fff");
  },
  pole_balancing(canvas, sizes, poses, colour) {
    const end = sizes.limit, [x, angle] = poses.at(-1), [width, height] = sizes.cart;
    const pen = makePen(canvas, [-end - 0.3, -1.5, end + 0.3, 1.4]);
    pen.line([[0, -1.45], [0, 1.35]], "#dadce0");
    pen.line([[-end, 0], [end, 0]], TEACHER);
    for (const side of [-end, end]) pen.line([[side, -0.1], [side, height]], LIMIT, 4);
    pen.line(poses.slice(-100).reverse().map(([past], age) => [past, -0.014 * age]), SOLID);
    pen.text([-1.7, -1.35], "recent positions");
    pen.fill(corners([x - width / 2, 0, x + width / 2, height]), colour);
    pen.line(moved([[0, 0], [0, sizes.pole]], x, height, -angle), colour, 8);
  },
  helicopter(canvas, sizes, poses, colour, reach) {
    const r = Math.max(1, Math.ceil(reach)), pen = makePen(canvas, [-2.5, -1.5, 2.5, 1.5]);
    const [, , , yaw, pitch] = poses.at(-1);
    const view = (centre, name, project) => {
      const trail = poses.map(project).map(([u, v]) => [centre + u / r, v / r]);
      pen.line(moved(circle, centre, 0, 0), "#dadce0");
      pen.line([[centre - 1, 0], [centre + 1, 0]], "#dadce0");
      pen.line([[centre, -1], [centre, 1]], "#dadce0");
      pen.line(trail.slice(-60), SOLID);
      pen.text([centre, -1.35], `${name}, radius ${r} m`);
      return (points, angle) => moved(points, ...trail.at(-1), angle, 0.16);
    };
    const body = [[0.7, 0], [0.3, 0.3], [-0.4, 0.2], [-1.7, 0], [-0.4, -0.2], [0.3, -0.3]];
    const above = view(-1.25, "from above", ([north, east]) => [north, -east]);
    pen.fill(above(body, -yaw), colour);
    pen.line(above(circle, 0), colour);
    const side = view(1.25, "from the side", ([north, , down]) => [north, -down]);
    pen.fill(side(body, pitch), colour);
    pen.line(side([[-1, 0.5], [1, 0.5], [0, 0.5], [0, 0]], pitch), colour, 3);
  },
};

function startPlayer(figure) {
  const { scene, sizes, stride, rate, films } = JSON.parse(figure.querySelector("script").textContent);
  const [choice, button, slider] = ["select", "button", "input"].map((tag) => figure.querySelector(tag));
  const canvases = figure.querySelectorAll("canvas"), notes = figure.querySelectorAll("output");
  const reaches = films.map((film) => Math.max(
    ...film.flatMap(({ poses }) => poses.map((pose) => Math.hypot(...pose.slice(0, 3)))),
  ));
  let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  let visible = false, position = 0, before = 0;

  function draw() {
    const episodes = films[choice.selectedIndex], reach = reaches[choice.selectedIndex];
    slider.max = Math.max(...episodes.map((episode) => episode.poses.length)) - 1;
    slider.value = Math.floor(position);
    button.textContent = playing ? "Pause" : "Play";
    episodes.forEach(({ poses, teacher, steps, ending }, side) => {
      const frame = Math.min(slider.valueAsNumber, poses.length - 1);
      const colour = teacher[frame] === "1" ? TEACHER : LEARNED;
      SCENES[scene](canvases[side], sizes, poses.slice(0, frame + 1), colour, reach);
      notes[side].value = `step ${Math.min(frame * stride, steps)} of ${steps}, ${ending}`;
    });
  }
  function tick(now) {
    const last = Number(slider.max);
    if (playing && visible) {
      position += rate * Math.min((now - before) / 1000, 0.1);
      if (position > last + rate * REST_SECONDS) position = 0;
      if (Math.min(Math.floor(position), last) !== slider.valueAsNumber) draw();
    }
    before = now;
    requestAnimationFrame(tick);
  }
  choice.onchange = () => { position = 0; draw(); };
  button.onclick = () => { playing = !playing; draw(); };
  slider.oninput = () => { playing = false; position = slider.valueAsNumber; draw(); };
  new IntersectionObserver((seen) => { visible = seen.at(-1).isIntersecting; }).observe(figure);
  draw();
  requestAnimationFrame(tick);
}

document.querySelectorAll("figure.replay").forEach(startPlayer);
