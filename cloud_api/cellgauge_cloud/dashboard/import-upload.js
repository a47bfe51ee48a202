// Sending files. Of a browser's requests, only XMLHttpRequest tells how much of a body has gone.
import { post, Refusal } from "./api.js";
import { token } from "./token.js";

/** Resolves to the import. The check comes first, so that the token is asked for, and no file is sent in vain. */
export async function upload(pack, query, files, cellFile, signal, onProgress) {
  const size = files.reduce((sum, file) => sum + file.size, 0);
  await post(`packs/${pack}/import-checks?${query}&size=${size}&has_cell_file=${Boolean(cellFile)}`);
  const listing = { files: files.map(({ name, size }) => ({ name, size })), cell_file: await cellFile?.text() };
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    request.open("POST", `api/v1/packs/${pack}/imports?${query}`);
    request.setRequestHeader("Authorization", `Bearer ${token}`);
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    request.onload = () =>
      request.status === 202
        ? resolve(request.response)
        : reject(new Refusal(request.response?.detail ?? `The server answered ${request.status}.`));
    request.onerror = request.onabort = () =>
      reject(new Refusal("The upload broke off. Check the connection, and choose the files again if they have changed."));
    signal.addEventListener("abort", () => request.abort());
    request.send(new Blob([`${JSON.stringify(listing)}\n`, ...files]));
  });
}
