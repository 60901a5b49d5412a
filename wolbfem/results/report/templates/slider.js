const slider = document.getElementById("date");
if (slider) {
  const frames = [...document.querySelectorAll(".frame")];
  const show = () => {
    frames.forEach((frame, i) => (frame.style.visibility = i === slider.valueAsNumber ? "visible" : "hidden"));
    const caption = frames[slider.valueAsNumber].dataset.caption;
    document.getElementById("caption").textContent = caption;
    slider.setAttribute("aria-valuetext", caption);
  };
  slider.addEventListener("input", show);
  slider.hidden = false;
  slider.value = slider.max;
  show();
}
