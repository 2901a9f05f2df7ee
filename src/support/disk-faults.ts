import { constants } from 'node:os';

type Code = keyof typeof constants.errno;

const FULL: Code[] = ['ENOSPC', 'EDQUOT'];
const EXHAUSTED: Code[] = ['EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS', 'EAGAIN', 'EBUSY', 'EINTR'];
const MOUNT_AWAY: Code[] = ['ESTALE', 'ETIMEDOUT', 'ENOTCONN', 'ECONNRESET', 'ECONNABORTED', 'EHOSTUNREACH'];

/** Node gives EDQUOT and ESTALE no name, only a number. */
function isAmong(error: unknown, codes: readonly Code[]): boolean {
  const { code, errno = 0 } = (error ?? {}) as NodeJS.ErrnoException;
  return codes.some((name) => name === code || constants.errno[name] === -errno);
}

export function isDiskFull(error: unknown): boolean {
  return isAmong(error, FULL);
}

/** Whether waiting can mend an error of the file system. */
export function isPassingDiskFault(error: unknown): boolean {
  return isAmong(error, [...FULL, ...EXHAUSTED, ...MOUNT_AWAY]);
}
